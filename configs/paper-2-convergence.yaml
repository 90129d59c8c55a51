# One zero-temperature string under plain gradient steps. Run by scripts/paper.
version: 1
source: {axes: [1.0, 0.5]}
target: {axes: [0.9, 1.3], centre: [0.5, 1.1]}
model: {kernel_width: 0.6, lambda_: 0.15, noise: 0.08, noise_spacing: 0.9, time_steps: 40}
iterations: 5000

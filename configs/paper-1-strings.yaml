# Ten landmarks from ellipse to ellipse, at zero and at finite temperature. Run by scripts/paper.
version: 1
source: {axes: [1.0, 0.5]}
target: {axes: [0.9, 1.3], centre: [0.5, 1.1]}
model: {kernel_width: 0.6, lambda_: 0.1, noise: 0.06, noise_spacing: 0.9, time_steps: 20}
strings: 64
iterations: 1000

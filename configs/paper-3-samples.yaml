# Shapes shot by stochastic EPDiff from the source towards the target, and their mean. Run by scripts/paper.
version: 1
source: {axes: [1.0, 0.5]}
target: {axes: [0.9, 1.0], centre: [0.2, 0.5]}
model: {kernel_width: 0.6, lambda_: 0.1, noise: 0.08, noise_spacing: 0.9, time_steps: 10}
samples: 50
iterations: 150
start: {shrink: 0.5, jitter: 0.15}

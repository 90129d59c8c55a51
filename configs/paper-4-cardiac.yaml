# The mean of the left-ventricle outlines at finite temperature. Run by scripts/paper.
version: 1
model: {kernel_width: 0.03, lambda_: 0.3, noise: 0.002, noise_spacing: 0.07, time_steps: 8}
iterations: 100
start: {shrink: 0.6, jitter: 0.02}

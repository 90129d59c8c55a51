# One triangle matched to another at finite temperature, with the settings of paper.yaml. Run by scripts/paper.
version: 1
size: 64
moving: [[46, 14], [46, 50], [18, 32]]  # corners, as row and column
fixed: [[50, 20], [38, 53], [13, 25]]
noise: 1.0
controls: 9
snapshots: [10, 30, 100, 300, 1000]

version: 1
init: affine
similarity: null
tensors: false
symmetric: false
shooting: false
point_error: null
method: null
strings: 2
noise: null
noise_spacing: null
seed: 0
string_iterations: 12
iterations: [12, 10, 3]
adapt_levels: true
optimiser: adam
reparametrise: false
time_steps: null
map_spacing: 3.0
kernel_widths: [8.0, 4.0, 2.0]
kernel_amplitudes: null
stiffness: 1.0
difference_weight: 8.0
distortion_penalty: 1.0

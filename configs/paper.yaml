# The plain setting of Arnaudon, Holm and Sommer (2018): squared difference, one Gaussian kernel, no penalty, no pyramid
# and no affine start. Its gradient steps are accelerated, and end when the energy has settled. Add --method and --noise
# for strings; they then start from rest.
version: 1
init: none
similarity: ssd
kernel_widths: [8]
optimiser: nesterov
iterations: [2000]
adapt_levels: false
distortion_penalty: 0
time_steps: 10
string_iterations: null

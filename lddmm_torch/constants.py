"""The tuned constants of image registration, each with its reason.

Lengths are in voxels of the level at hand, and intensities run from 0 at the background to about 1.
"""

INTENSITY_LIMIT = 1.5
"""Prepared intensities lie within this of zero, so that a few hot voxels do not outweigh the rest."""

# The energy

LAMBDA_SQUARED = {"lncc": 4.0, "ssd": 0.1, "mi": 10.0, "mind": 2.0}
"""λ² of each similarity in a volume: as stiff as brains allow before the overlap of their labels falls."""

SLICE_STIFFNESS = 0.13
"""A factor on λ² in 2D. A slice has fewer voxels under each kernel than a volume, so each must count for more."""

LARGE_PICTURE, STIFFEST_PICTURE = 256, 6.0
"""Above that many pixels across, the factor grows with the area, up to this. The finest detail of a large picture,
such as the cells on a slide, has no counterpart in the other."""

WINDOW_RADIUS = 2
"""Of local correlation. With 1 the windows fit noise, and 3 is no more accurate."""

VARIANCE_FLOOR = 3e-5
"""A window whose intensities vary by under about 0.5% is flat: 8-bit rounding alone gives a tenth of that variance."""

AGREEMENT = 0.6, 0.85
"""The agreement of intensities at which their squared difference begins to join correlation, and counts fully.
Roughly aligned scans of one contrast lie above both, and scans of different contrasts below both."""

HISTOGRAM_TOP = 1.2
"""The last bin of mutual information, which leaves room above the 99th percentile."""

MIND_DISTANCE, MIND_PATCH = 2.0, 0.5
"""A descriptor looks as far as a window of correlation does, with patches so small that it still places edges."""

DISTORTION_PENALTY, LEAST_FREE_DETERMINANT = 0.3, 0.4
"""The penalty's weight for each voxel; it begins below this determinant and above its inverse. A collapsing cell then
costs about as much as a perfect correlation gains, and ordinary changes of volume cost nothing."""

BARRIER = 50.0
"""The penalty grows this many times as steeply once a determinant is below 0.12. Images pull hardest where tissue has
no counterpart, and would fold a map there against a gentler penalty."""

LABEL_LAMBDA_SQUARED, LABEL_CHANNELS = 0.1, 6
"""λ² of the squared difference of steering labels, at a weight of 1: that of images, so a misplaced voxel costs many
times what a perfect correlation gains there. So many channels tell 63 labels apart."""

# Its discretisation

SPARSEST_CONTROLS = 1.2
"""Control points lie one width apart, but those of the narrowest Gaussians, which are nearly all of the unknowns,
lie this many. The kernel is then Gaussian to 10% rather than 3%, for 0.6 of the unknowns in 3D."""

MERGED_CONTROLS = 1.4
"""Control points are merged if there are this many for each node. With fewer, the merged filter would be long."""

NARROWEST_GAUSSIAN = 0.4
"""In distances between nodes. A narrower one would fall between them."""

THICKEST_VOXEL = 1.1
"""The voxel in which lengths are measured is at most this many median spacings, so thick slices hardly widen it."""

COARSEST_LEVEL = 10, 80
"""Voxels across the first level: enough to hold a few windows, and few enough that they reach the motion."""

SPECTRAL_FLOOR = 0.2, 0.001
"""The kernel is inverted only down to a share of its weakest term's peak. A momentum that is to be shot takes the first
share, since the flow would stretch finer waves until they show. One that is only measured takes the second."""

ENERGY_DRIFT, MOST_STEPS = 0.01, 128
"""EPDiff takes more steps until its energy changes by less than this share, but no more than so many."""

SHOOTING_STEP = 0.6
"""A factor on the steps of shooting. EPDiff enlarges a change of the first velocity, so full steps never settle."""

HUGE = 20_000_000
"""From this many voxels on, a little time is spent to save memory."""

COSTLY_SHOOTING = 0.375, 4
"""A `COSTLY` image is shot for this share of the last level's iterations, in so many time steps. On brains that halves
the time, and costs 0.005 of the Dice."""

LEAST_DETERMINANTS = 0.005, 0.05, 0.1, 0.2, 0.4
"""What the repair of folds asks of every corner of a cell, in turn, until the field on the voxels has none."""

# The descent

STEP = 0.6
"""How far each scale of the kernel can move the map in one step of Adam: less than the voxel that a slope holds for."""

LONGEST_STEP = 0.5
"""Nor does a step change a coefficient by more than this many of the prior's standard deviations, so that a weak scale
is not thrown far beyond where its own energy holds it."""

FAINT_GRADIENT = 0.06
"""Below this, Adam's steps are in proportion to the gradient, so that it does not follow noise in flat regions."""

CLEAR_GAP = 0.05
"""Images that nowhere differ by this much take shorter steps. Adam would otherwise shake a perfect match."""

TOLERANCE, REPARAMETRISE_EVERY = 1e-6, 10
"""L-BFGS and gradient steps stop at about float32's precision in the energy. Reparametrising makes them forget their
history, so it waits for about as many iterations as L-BFGS remembers."""

STATIONARY = 0.02
"""A path whose residual is below this has converged. The velocity is linear between nodes, and its kinks leave about
half as much."""

FOLLOWING = 1.0
"""The weight, for each voxel, of the squared distance from a map that is to be followed. Missing it by one voxel then
costs about what a perfect correlation gains."""

# The choice of a kernel

MOTION = 32.0, 2.5, 1.25
"""The widest Gaussian, its amplitude, and the power of the width by which narrower ones are weaker. A power near 1 lets
every scale strain the tissue about as much."""

DETAIL = 2.0, 1.1
"""Gaussians up to this width have this amplitude as well, at a softness of 1. They follow the folds of a brain."""

DETAIL_OF_MAP = 3.0
"""A map's detail is what a Gaussian this wide removes: about all that is finer than a window of correlation."""

SOFTNESS = 0.04, 1.3
"""The least and the most. Below the first no family gains, and above the second about as many lose as gain."""

HALVES = 0.04, 0.85, 1.5
"""The value at which each piece of `Evidence` halves the softness. scripts/fit_softness refits them."""

LEAST_CHANGE = 3e-4
"""Of an unexplained share. It is added to both sides of a ratio, so that images without noise keep a soft kernel."""

LEAD_OF_START, FROM_THE_START = (1.1, 0.015), 0.15
"""The affine start is preferred to the coarse levels if it lines up detail better by this factor, and by more than
chance. The amplitudes then take the last factor, or the same outlines would mislead the fine levels."""

FULL_STEP_WIDTH = 4
"""A wider Gaussian has done its work on a coarser level. It takes shorter steps, or it would shake the finer ones."""

PACE, COSTLY, NARROWEST_STEP = 1.5, 2_500_000, 3.6
"""The default's levels get this many times their iterations. With more voxels than the second number, the fine ones
get as many times fewer and longer steps instead. A short last one ends before the wide Gaussians would settle, so only
the narrowest moves, and about as far as all would together."""

DETAIL_WIDTH, DETAIL_FLOOR = 0.4, 3e-6
"""Fine detail is what a Gaussian of this share of a window's radius removes: about the octave that the next level
lacks. It holds about a tenth of a window's variance, and so does its floor."""

DETAIL_VOXELS = 500_000
"""So many voxels measure the agreement of detail to about a hundredth of what related images reach."""

# Voxels with no counterpart

OUTLIER = 0.1
"""An intensity begins to be an outlier this far beyond its fence, which in a flat region has next to no width."""

CORE = 0.15, 0.05
"""Outliers lose their weight if the first share of those around have no counterpart within reach, and if they fill
well over the second share of the neighbourhood. A misaligned edge has a speck of such voxels at most."""

LEAST_UNMATCHED = 0.001
"""Under this share of the voxels they mislead too little to be worth a second descent."""

# The search over displacements

SEARCHED_VOXELS, SEARCH_REACH = 50, 4
"""Across the level that is searched, and the longest shift on it: about what a descent on the level above reaches."""

SEARCH_PATCH = 3.0
"""The width of a Gaussian patch. It holds some hundreds of voxels, so that noise does not decide its best shift. The
patches' choices are averaged over twice this width."""

SEARCH_BLUR, FAINT_DESCRIPTOR = 0.7, 0.1
"""The width of the descriptors' own patches, and the squared length at which a descriptor counts half. That of an edge
is about ten times as much."""

SEARCH_COUPLINGS = 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0
"""What a squared voxel from the neighbours' choice costs in each round, in standard deviations of the scores. The first
only breaks ties towards rest, and the last leaves no freedom."""

# The verdict

JUDGED_VOXELS = {2: 100, 3: 50}
"""Across the level that is judged, by dimension: enough to make chance small, and few enough to be cheap."""

CHANCE_AGREEMENT, CONVINCING_AGREEMENT = 0.035, 0.3
"""A deformation raises the correlation of the edges of unrelated images to about the first. From the second, a rival
pose is as right as the one that was taken, as in a symmetric subject."""

SUSPECT_RISK, DOUBTFUL_RISK, FAILING_RISK = 0.04, 2 / 3, 0.95
"""From the first, a given pose is held against a searched one. From the second, a result is doubted: about one right
one in fourteen is. Beyond the last, it has failed."""

FAR_OFF, RIVALLED_SHARE = 0.06, 0.015
"""Maps that differ by the first share of the extent are more than half a window apart, in different basins. The second
share is about the size of an organ."""

LEAST_OVERLAP = 0.01
"""Below this share of the smaller image there is nothing to match."""

CLOSE_RIVAL = 0.8
"""Two poses whose scores are this close are within chance of each other, at the scores that weak matches have."""

PLAUSIBLE_STRETCH = 2.0
"""Subjects with right headers rarely differ by more in size, or in their proportions."""

MISSED_POINTS = 12
"""Times their error, which by default makes three voxels."""

# The registration layer, whose Gaussians have unit integral

LAYER_LAMBDA = {"ssd": 0.008, "lncc": 0.04, "other": 0.1}
"""λ for voxels of size 1. The first two give smooth fields about the stiffness that they have in `Registration`."""

LAYER_CORRELATION_KERNEL = (1.5, 8.0), (0.05, 0.95)
"""Widths and weights. Correlation pulls as hard on faint detail as on edges, so the narrow Gaussian must be weak."""

LAYER_PENALTY = 460.0
"""`DISTORTION_PENALTY` in about the proportion to correlation that it has in `Registration`."""

LAYER_FRICTION = 20.0
"""Of its accelerated steps. With less they coast over ridges of the energy, beyond which the map depends steeply on the
images, and its gradient holds only for tiny changes."""

LAYER_COARSEST_LEVEL = 20
"""The fewest voxels across the first level: four windows of correlation."""

# The strings. Their noise was sized on known deformations, as docs/uncertainty.md describes.

NOISE_SPACING = 8
"""Between the control points of the noise: the widest Gaussian's width, so that the velocity is able to undo it."""

NOISE_SHARE, NOISE_LIMITS = 0.7, (0.4, 1.2)
"""Errors grow with the deformation, so the noise is this share of it. Less than the lower limit is lost in the
interpolation, and more than the upper one leaves the windows' reach."""

VELOCITY_NOISE, LONGEST_VELOCITY_NOISE = 0.35, 3.0
"""The noise along the velocity is this share of it, and at most this long. More spoils the mean string."""

VOXELS_AT_ONCE = 300_000, 40_000_000
"""Of all the strings that run together, on a CPU and on a GPU. A CPU gains only while a launch costs more than its
work. A GPU needs about 100 bytes for each voxel, so this fits into 4 GB."""

MOST_CAPTURED = 4_000_000
"""On more voxels a GPU takes as long for an iteration as Python does, and a graph would only hold on to memory."""

VOXELS_SIDE_BY_SIDE = 60_000, 16_000_000
"""On a CPU, descents get threads of their own. With fewer voxels than the first number they are mostly Python, at which
they take turns. Together they have at most the second, which takes under 2 GB."""

SMALL_IMAGE = 300_000
"""Voxels. Up to here iterations at full resolution cost so little that the strings get six times as many."""

# The error map. Its fitted coefficients are in images/uncertainty/error_model.py.

PREDICTOR_WIDTHS = 3.0, 10.0
"""What predicts an error is averaged over a few windows of correlation, or over about the width of an organ's wall."""

# The field of view

ROUNDING = 3e-5
"""Of the range of the intensities. Voxels this close to a background are that background: it is two steps of a
16-bit image, and some hundred of float32."""

BLANK = 0.04
"""Intensities this close to the surround's are blank. JPEG's ringing and the noise of a scanned slide stay below it."""

LEAST_SURROUND = 0.02
"""A surround with less than this share of the voxels is a dark corner of the subject, and too small to mislead."""

SAME_OUTLINE = 0.002, 0.02
"""The share of what two outlines enclose in which they may differ: to be one stencil, and to be one aperture. A
threshold places a blurred edge to about 1% of the radius in two exposures, and a stencil's exactly."""

HULL_EXCESS = 0.015
"""The steps of a digital disc leave its convex hull about 1% larger than it is. The dents of an organ leave more."""

APERTURE_RIM = 0.01
"""Of the image's width. An aperture is out of focus, so that this much of the picture inside it is dimmed."""

PADDING_GAPS = 0.5, 4.0
"""How far a marker lies from the measured values, in their range: if they have a background of their own, and if not.
Beyond the second, scaling by the marker would leave them less than a fifth of the scale."""

STRUCTURE_OVER_NOISE = 10
"""The range of white noise is about five times its median step between neighbours. An image's is over twice that."""

# The affine start

USUAL_RADIUS = 3
"""What is usual around a voxel is the mean within this radius: a little wider than a window of correlation."""

FAINT_EDGE = 0.25
"""A slope of this share of the typical edge's counts half, so that the noise of a background counts for little."""

SEARCH_VOXELS = 22
"""Across the level on which whole subjects are turned: a turn of 10°, half the step of the search, then moves the
outline by two voxels, which a window of correlation still reaches."""

LEAST_SHIFTED, MOST_SHIFTED = 8, 250_000
"""Shifts are searched on a level with at least that many voxels across, which is more than one neighbourhood of
`USUAL_RADIUS`, and at most that many in all, which keeps one search to a fraction of a second."""

MUCH_SMALLER = 0.6
"""A moving image under this share of the fixed one's width would have too few voxels on the fixed one's levels."""

POSE_TIE = 0.05
"""Scores within this share tie, and the more plausible pose wins: a symmetric subject stays as its header says."""

DISTINCT = 0.2
"""Poses are rivals if they differ by this share of the subject's radius, which is a turn of 12°. Nearer ones are the
same pose, fitted to different parts of a deformed subject."""

WITHIN_REACH = 0.6
"""A pose with less than this share of the best score does not overtake it by being improved."""

CHANCE_SCORE = 5.0
"""About the highest of a million independent scores of unrelated images: √(2 ln 10⁶) standard deviations."""

LUCKY_SCORE = 1.5 * CHANCE_SCORE
"""The most that unrelated images reach when the best of all those poses is then refined."""

CLEAR_SCORE, CLEAR_LEAD = 2 * CHANCE_SCORE, 1.5
"""A winner ends the search if it has that score, and this many times its best rival's. Parts of a subject that resemble
one another, such as the two sides of an outline, give a wrong pose up to about half the score of the right one."""

FEATURE_PIXELS, FEATURE_MISS, LEAST_INLIERS = 320, 3.0, 5
"""Features are found in a copy that is about this wide, which holds some hundreds of them. They agree with a map if it
misses them by under that many of its pixels. Two agree by construction, and chance adds one or two."""

CONVERGED = 2e-5
"""In voxels. The last fit ends with steps this short, which is about as finely as float32 places a point. The descent
enlarges a change of its start up to a hundredfold."""

BAND_LIMIT = 1.0
"""The width of the Gaussian that smooths both images for a linear result. It leaves under 1% of the shortest wave."""

MISSING_DEPTH, MISSING_SHARE = 1, 0.05
"""An image may lack a part if, after this many voxels of the middle level are peeled off each side of what it leaves
blank, which is about a twentieth of the subject's width in all, this share of the subjects' common part remains."""

SAME_INSIDE = 0.2
"""A correlation of directions that the insides of two subjects reach only if an affine map aligns their details."""

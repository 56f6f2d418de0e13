"""The thresholds behind "auto" in compression, each with its reason."""

#: The oversampling that the paper recommends. More gains little after refinement.
OVERSAMPLES = 10
#: Each long mode multiplies the core's size. With more than three, the oversampling
#: shrinks until the core is small, or at most this many times its minimum size.
CORE_GROWTH = 2
SMALL_CORE = 2**15
LEAST_OVERSAMPLES = 2
#: On a large tensor the first basis dominates the cost, and refinement corrects its
#: mode first. So it is oversampled by only `FIRST_OVERSAMPLES`, but has at least
#: `FREE_WIDTH` columns, up to which the product is limited by memory bandwidth.
FIRST_OVERSAMPLES, FREE_WIDTH = 4, 16
#: Its width is rounded up to a multiple of this, since BLAS takes as long for a partly
#: filled vector register as for a full one.
VECTOR_WIDTH = 8
#: A core whose sweep takes `LARGE_CORE` multiplications is truncated further. Each mode
#: may drop the fraction `TRIMMED` of the energy that no model of the rank can fit.
LARGE_CORE, TRIMMED = 4e5, 0.25
#: Up to this many entries a fit is cheap, so it takes no shortcuts.
SMALL = 2**21
#: The paper's recommendation, used where no refinement on the data corrects a basis.
POWER_ITERATIONS = 2
#: With refinement, a second iteration does not change the final model.
REFINED_POWER_ITERATIONS = 1
#: Data with this many times the energy of its core is mostly noise. A basis that was
#: found from one unfolding alone then misses weak directions.
NOISY = 2
#: A basis fitted to this many fibres per basis vector loses about 1% more energy than
#: one fitted to all of them. The first sweep of refinement recovers that.
FIBRES_PER_VECTOR = 64
HELD_OUT = 384
#: A sample or a truncated core is used only if it is this many times smaller.
LEAST_SAVING = 2
#: A mode up to this many times longer than its basis is cheaper through its Gram
#: matrix than through products with the data, for the same accuracy.
GRAM_RATIO = 10
#: Iterations on a Gram matrix are very cheap.
GRAM_ITERATIONS = 4
#: Held-out fibres predict the truncation error only if their mean has at most this
#: relative standard error. The true error may be this many standard errors higher.
SAMPLE_SPREAD, SAMPLE_SIGMAS = 0.15, 4
#: Out of core, one iteration is enough, because the other modes' bases filter out the
#: noise. A second follows if the truncated part is more than noise.
STREAMED_POWER_ITERATIONS = 1
#: Real data needs more, and iterations on a cached projection read nothing.
CACHED_POWER_ITERATIONS = 4
#: The cached surrogate's basis is up to this many times as wide as the core's.
WIDER = 2
#: A surrogate is poor if its squared truncation error exceeds this fraction of the
#: core's.
SURROGATE_LOSS = 0.5
#: Widening a basis takes this many single-precision numbers for each of its entries.
BASIS_COPIES = 10
#: A basis from one sketch may lose this many times the energy that a good one does.
LOSS_MARGIN = 10
#: A sketch of w vectors captures a direction well if w times its energy is this many
#: times the energy of all the noise.
CLEAR = 4
#: Anything within this many rounding errors of the data's norm counts as zero.
ROUNDINGS = 100

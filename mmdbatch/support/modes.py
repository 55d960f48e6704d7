"""How much a solve may cost. The more often the sampler solves, the less each solve gets."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Mode:
    """Holds every constant that depends on how often the sampler solves."""

    input_rank: int  # of the kernel on the inputs alone
    class_rank: int  # of that kernel within one class, or within a product
    product_rank: int  # of its product with a kernel on the residuals
    choice_rank: int  # the columns that the choice of samples sees
    bandwidth: float  # as a share of the automatic one
    probe_samples: int  # to which the logistic probe is fitted
    stripe_width: int  # the batches that a sample can choose among; the cost is proportional
    wave_steps: int  # of the ADMM on a stripe; from about 60, it converges
    least_favour: float  # of a sample in selection, where the mean is 1
    free_share: float | None  # the most samples that the choice may change, of a round's size
    choice_beta: tuple[float, float]
    choice_steps: int
    choice_stages: int
    choice_exchanges: bool  # the best exchanges follow the choice's ADMM
    exact_when_small: bool  # a small set gets the exact kernel, and refinement
    lasting_kernel: bool  # until there is feedback, one kernel on all samples serves every solve
    one_core: bool  # a plan is the same to the last bit on any number of threads


WHOLE_EPOCHS = Mode(
    input_rank=1536,
    class_rank=384,  # more does not lower the gradient variance
    product_rank=768,
    choice_rank=160,
    bandwidth=1.0,
    probe_samples=2**16,
    stripe_width=256,
    wave_steps=64,
    least_favour=0.1,
    free_share=None,
    choice_beta=(0.35, 3.0),
    choice_steps=24,
    choice_stages=5,
    choice_exchanges=True,
    exact_when_small=True,
    lasting_kernel=True,
    one_core=False,
)
# With selection an epoch is short and most of the gain is the choice's, so time counts for more.
SHORT_EPOCHS = replace(
    WHOLE_EPOCHS, input_rank=256, class_rank=96, product_rank=160, probe_samples=2**13
)
ROUNDS = replace(
    SHORT_EPOCHS,
    input_rank=160,
    class_rank=160,
    choice_rank=32,
    bandwidth=0.5,  # on tables, a narrower kernel lowers the test error
    stripe_width=128,  # keeps the cost linear at small batch sizes
    wave_steps=12,
    least_favour=0.03,  # a hard sample can come in every round, so the freed visits are used
    free_share=0.5,
    choice_beta=(0.5, 2.0),
    choice_steps=8,
    choice_stages=2,
    choice_exchanges=False,
    exact_when_small=False,
    lasting_kernel=False,
    one_core=True,
)


def mode_for(keep: float, rounds: int) -> Mode:
    if rounds > 1:
        return ROUNDS
    return SHORT_EPOCHS if keep < 1 else WHOLE_EPOCHS

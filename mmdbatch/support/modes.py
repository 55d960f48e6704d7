"""How much a solve may cost."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Mode:
    """Holds the constants that trade the quality of the batches against time."""

    input_rank: int  # of the kernel on the inputs alone
    class_rank: int  # of that kernel within one class, or within a product
    product_rank: int  # of its product with a kernel on the residuals
    bandwidth: float  # as a share of the automatic one
    bandwidth_samples: int  # whose distances give the automatic one
    stripe_width: int  # the batches that a sample can choose among; the cost is proportional
    wave_steps: int  # of the ADMM on a stripe; from about 60, it converges
    choice_rank: int  # the columns that the choice of samples sees
    free_share: float | None  # the most samples that the choice may change, of a round's size
    choice_beta: tuple[float, float]
    choice_steps: int
    choice_stages: int
    choice_exchanges: bool  # the best exchanges follow the choice's ADMM


THOROUGH = Mode(
    input_rank=1536,
    class_rank=384,  # more does not lower the gradient variance
    product_rank=768,
    bandwidth=1.0,
    bandwidth_samples=2048,
    stripe_width=256,
    wave_steps=64,
    choice_rank=160,
    free_share=None,
    choice_beta=(0.35, 3.0),
    choice_steps=24,
    choice_stages=5,
    choice_exchanges=True,
)
QUICK = Mode(
    input_rank=160,
    class_rank=160,
    product_rank=160,
    bandwidth=0.5,  # on tables, a narrower kernel lowers the test error
    bandwidth_samples=512,
    stripe_width=128,  # keeps the cost linear at small batch sizes
    wave_steps=12,
    choice_rank=32,
    free_share=0.5,
    choice_beta=(0.5, 2.0),
    choice_steps=8,
    choice_stages=2,
    choice_exchanges=False,
)


_FEW_SAMPLES = 640  # so few are solved thoroughly in about the time of a quick solve's set-up


def mode_for(n: int, width: int, *, signals: bool, rounds: int) -> Mode:
    """Choose the mode for n samples of this width, which are `signals` if they are images.

    Narrow features need few columns, and go with small models whose steps are cheap. Several
    rounds mean several solves in each epoch.
    """
    worth_it = signals or width > QUICK.input_rank or n <= _FEW_SAMPLES
    return THOROUGH if worth_it and rounds == 1 else QUICK

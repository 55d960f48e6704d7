import pytest

from mmdbatch.sampler.training import Evidence, is_training

# In an epoch of ten steps, whose last observed pass was whole unless a row says otherwise.
TABLE = {
    "an adapter knows best": ({"delivered": 1, "told": True}, True),
    "also that it is none": ({"delivered": 10, "told": False, "observed_steps": 0}, False),
    "without observe(), even a look counts": ({"delivered": 1, "observed_steps": 0}, True),
    "a whole pass": ({"delivered": 10}, True),
    "a look": ({"delivered": 2}, False),
    "a look that is still open": ({"delivered": 2, "under_way": True}, False),
    "more than a look, so far": ({"delivered": 3, "under_way": True}, True),
    "a part of an epoch": ({"delivered": 6}, False),
    "as long as the loop's epochs": ({"delivered": 6, "observed_steps": 6}, True),
    "a look, where epochs are as short": ({"delivered": 2, "observed_steps": 1}, False),
    "an epoch of one step": ({"delivered": 1, "length": 1, "observed_steps": 1}, True),
    "in the middle of training": ({"delivered": 10, "inside_training": True}, False),
    "an evaluation": ({"delivered": 10, "with_gradients": False}, False),
    "one of the whole set": ({"delivered": 10, "with_gradients": False, "whole_set": True}, True),
    "a part of that": ({"delivered": 9, "with_gradients": False, "whole_set": True}, False),
}


@pytest.mark.parametrize("name", TABLE)
def test_whether_a_pass_is_training(name):
    evidence, expected = TABLE[name]
    assert is_training(Evidence(**{"length": 10, "observed_steps": 10} | evidence)) is expected

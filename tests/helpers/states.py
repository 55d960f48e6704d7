"""What a sampler's state holds, and its way through a file."""

import io

import torch


def table_of(sampler):
    """Each sample's residual and then its score, under the loss that the sampler goes by."""
    state = sampler.state_dict()
    part = next(each for each in state["ledger"]["parts"] if each["name"] == state["loss"])
    scores = part.get("scores", state["ledger"]["tables"]["scores"])
    return torch.column_stack([part["residuals"].float(), scores])


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)

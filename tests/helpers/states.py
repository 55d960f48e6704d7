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


def residuals_in(state):
    """Those of a state of any version, or None if it has none."""
    if "residuals" in state:
        return state["residuals"]
    if "parts" not in state["ledger"]:
        return state["ledger"]["tables"][state["loss"]][:, :-1]
    found = [
        each["residuals"] for each in state["ledger"]["parts"] if each["name"] == state["loss"]
    ]
    return found[0].float() if found and found[0].numel() else None


def residuals_of(sampler):
    return residuals_in(sampler.state_dict())

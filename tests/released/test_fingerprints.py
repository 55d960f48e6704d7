import json
from pathlib import Path

import pytest
from forms import FORMS

from mmdbatch import MMDBatchSampler

RELEASED = json.loads((Path(__file__).parent / "v1" / "fingerprints.json").read_text())


@pytest.mark.filterwarnings("ignore:Random augmentation")
@pytest.mark.parametrize("form", FORMS)
def test_states_of_85e2deb_still_match_their_data(form, tmp_path):
    state = MMDBatchSampler(batch_size=8, **FORMS[form](tmp_path)).state_dict()
    assert state["identity"]["data"] == RELEASED[form]

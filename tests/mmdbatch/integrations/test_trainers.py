"""The recipes of docs/trainers.md, run as scripts against the real libraries."""

import itertools
import json

import pytest
import torch
from helpers.batches import as_sets, flat
from helpers.checkout import code_block
from helpers.processes import run_forked
from helpers.sample_data import blobs, tiny_encoder
from helpers.states import residuals_of
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

# The first input of each sample is its index, and the model writes down what it is fed.
PREAMBLE = """
import json, os, torch
torch.manual_seed(0)
x, y = torch.load("data.pt", weights_only=True)

class Model(torch.nn.Linear):
    def forward(self, inputs, labels=None):
        with open(f"seen{os.environ.get('LOCAL_RANK', 0)}", "a") as log:
            print(json.dumps((inputs[:, 0] * 64).round().int().tolist()), file=log)
        outputs = super().forward(inputs)
        if labels is None:
            return outputs
        return {"loss": torch.nn.functional.cross_entropy(outputs, labels)}

model, dataset = Model(5, 3), torch.utils.data.TensorDataset(x, y)
devices, checkpoint = int(os.environ.get("WORLD_SIZE", 1)), None
"""
DICTS = 'dataset = [{"inputs": inputs, "labels": label} for inputs, label in dataset]\n'
# The first token of each text is its index, and every second text is long.
TEXTS = """
import transformers
tokenizer = transformers.AutoTokenizer.from_pretrained("model")
model = transformers.AutoModelForSequenceClassification.from_pretrained("model", num_labels=3)
texts = [f"w{row}" + f" w{150 + row % 7}" * (1 + 9 * (row % 2)) for row in range(128)]
dataset = [{**tokenizer(text), "labels": int(label)} for text, label in zip(texts, y)]

@model.get_input_embeddings().register_forward_pre_hook
def write_down(_, arguments):
    with open(f"seen{os.environ['LOCAL_RANK']}", "a") as log:
        print(json.dumps(arguments[0][:, 0].tolist()), file=log)
"""
X = torch.column_stack([torch.arange(128) / 64, torch.tensor(blobs(128)[0]).float()])
Y = torch.tensor(blobs(128)[1])


def recipe(name, page="docs/trainers.md"):
    return code_block(page, f"## {name}\n")


def run_script(directory, script, processes=1, **options):
    torch.save((X, Y), directory / "data.pt")
    (directory / "script.py").write_text(PREAMBLE + script)
    return run_forked(["script.py"], directory, processes, **options)


def epochs_seen(directory, processes):
    logs = [(directory / f"seen{rank}").read_text().splitlines() for rank in range(processes)]
    batches = [json.loads(line) for step in zip(*logs, strict=True) for line in step]
    return [batches[first : first + 8] for first in range(0, len(batches), 8)]


def expected_seed():
    """That of a sampler which is made after the same draws as in a script."""
    torch.manual_seed(0)
    torch.nn.Linear(5, 3)
    return MMDBatchSampler(X, 16, features=None).seed


def expected_epochs(count):
    sampler = MMDBatchSampler(TensorDataset(X, Y), 16, seed=expected_seed())
    return [list(sampler) for _ in range(count)]


@pytest.mark.parametrize(
    ("name", "processes"),
    [
        ("DataLoader", 1),
        ("torch.distributed", 2),
        ("Lightning", 2),
        ("Accelerate", 2),
        ("Fabric", 2),
        ("torchdata", 1),
    ],
)
def test_recipe(name, processes, tmp_path):
    script = recipe(name)
    run_script(tmp_path, script, processes, tidy="destroy_process_group" not in script)
    first, second = epochs_seen(tmp_path, processes)
    assert sorted(flat(first)) == sorted(flat(second)) == list(range(128))
    assert not as_sets(first) & as_sets(second)
    expected = expected_epochs(2)
    assert first == expected[0]
    assert (second == expected[1]) == ("observe" not in recipe(name))


def test_the_trainers_recipe_on_tokenised_text(tmp_path):
    tiny_encoder(tmp_path / "model")
    run_script(tmp_path, TEXTS + recipe("Transformers Trainer"), 2)
    first, second = epochs_seen(tmp_path, 2)
    assert sorted(flat(first)) == sorted(flat(second)) == list(range(128))
    assert not as_sets(first) & as_sets(second)
    assert all(len({row % 2 for row in batch}) == 1 for batch in first + second)


def without_the_adapter(options=""):
    script = recipe("Lightning").replace("for_lightning(self.trainer, ", "(")
    return script.replace("(dataset, 16)", f"(dataset, 16, {options})")


def test_lightning_on_one_device_resumes_with_workers(tmp_path):
    script = without_the_adapter(f"seed={expected_seed()}").replace("self.sampler.observe", "# ")
    script = script.replace("=self.sampler)", "=self.sampler, num_workers=2)")
    script = script.replace("return (", "self.sampler.set_epoch(self.current_epoch); return (")
    script += """
trainer.save_checkpoint("last.ckpt")
lightning.Trainer(max_epochs=4).fit(Task(), ckpt_path="last.ckpt")
"""
    run_script(tmp_path, script)
    assert epochs_seen(tmp_path, 1) == expected_epochs(4)


def test_lightning_trains_on_a_sampler_that_is_sharded_by_hand(tmp_path):
    script = without_the_adapter("num_replicas=devices, rank=self.global_rank")
    done = run_script(
        tmp_path, script.replace("=devices)", "=2, use_distributed_sampler=False)"), 2
    )
    first, second = epochs_seen(tmp_path, 2)
    assert first == expected_epochs(1)[0] and sorted(flat(second)) == list(range(128))
    assert "integrations.for_lightning" in done.stderr


def test_lightning_ddp_names_the_setting_it_needs(tmp_path):
    script = without_the_adapter()
    assert "use_distributed_sampler=False" in run_script(tmp_path, script, 2, check=False).stderr


def test_fabric_on_two_processes_names_its_adapter(tmp_path):
    script = recipe("Fabric").replace("for_fabric(fabric, ", "fabric.setup_dataloaders(")
    assert "for_fabric of" in run_script(tmp_path, script, 2, check=False).stderr


def test_accelerate_refuses_to_shard_twice():
    from accelerate.data_loader import BatchSamplerShard

    with pytest.raises(ValueError, match="without num_replicas"):
        list(BatchSamplerShard(MMDBatchSampler(X, 16, num_replicas=2, rank=0), 2, 0))


@pytest.mark.parametrize("wrapper", ["accelerate", "lightning"])
def test_the_flat_stream_refuses_to_be_sharded_twice(wrapper):
    from accelerate.data_loader import prepare_data_loader
    from lightning.fabric.utilities.distributed import DistributedSamplerWrapper

    stream = MMDBatchSampler(X, 16, num_replicas=2, rank=0).sampler
    with pytest.raises(ValueError, match=f"for_{wrapper}"):
        if wrapper == "lightning":
            list(DistributedSamplerWrapper(stream, num_replicas=2, rank=0))
        list(
            prepare_data_loader(DataLoader(X, 16, sampler=stream), num_processes=2, process_index=0)
        )


@pytest.mark.parametrize("labels", [Y, X[:, 1], None], ids=["classes", "regression", "none"])
def test_skipped_batches_without_the_adapter(labels):
    from accelerate import Accelerator

    accelerator, sampler = (
        Accelerator(cpu=True),
        MMDBatchSampler(X, 16, labels=labels),
    )
    data = TensorDataset(X, X[:, 1] if labels is None else labels)
    loader = accelerator.prepare(DataLoader(data, batch_sampler=sampler))
    with pytest.warns(UserWarning, match="for_accelerate"):
        for x, y in accelerator.skip_first_batches(loader, 3):
            sampler.observe(x[:, 0] + y, y.float(), loss="mse")  # the residual names the sample
    residuals = residuals_of(sampler)[:, 0]
    seen = ~residuals.isnan()
    assert seen.sum() == 5 * 16 and torch.allclose(residuals[seen], X[seen, 0], atol=1e-4)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_registered_sampler_loses_no_batch_to_accelerates_read_ahead(workers, tmp_path):
    from accelerate import Accelerator

    def start():
        accelerator, sampler = Accelerator(cpu=True), MMDBatchSampler(X, 16)
        accelerator.register_for_checkpointing(sampler)
        loader = DataLoader(range(128), batch_sampler=sampler, num_workers=workers)
        return accelerator, accelerator.prepare(loader)

    accelerator, loader = start()
    first = [rows.tolist() for rows in itertools.islice(loader, 3)]
    accelerator.save_state(tmp_path)
    accelerator, loader = start()
    accelerator.load_state(tmp_path)
    assert sorted(flat(first + [rows.tolist() for rows in loader])) == list(range(128))


def test_the_first_rank_plans_and_all_agree(tmp_path):
    script = """
import pytest, torch.distributed as dist
from helpers.states import residuals_of
from accelerate.data_loader import BatchSamplerShard
from mmdbatch import Kernel, MMDBatchSampler
from mmdbatch.solvers import ADMM

dist.init_process_group()
rank, stacks = dist.get_rank(), []

def gathered(value):
    values = [None, None]
    dist.all_gather_object(values, value)
    return values

def assert_one_partition(batches, n):
    assert sorted(sum(sum(gathered(list(batches)), []), [])) == list(range(n))

class Counting(ADMM):
    def in_waves(self, *problem):
        stacks.append(1)
        if self.iterations == 7 :
            raise ZeroDivisionError
        return super().in_waves(*problem)

big = torch.randn(17000, 3, generator=torch.manual_seed(0))
noise = 1e-3 * torch.randn(17000, 3, generator=torch.manual_seed(rank))
options = {"num_replicas": 2, "rank": rank}
large, classes = {"kernel": Kernel(rank=6), "labels": torch.arange(17000) % 20}, {"labels": y}
for data, more in [(big + noise, large), (x + noise[:128, :1], classes)]:
    stacks.clear()
    size = 100 if len(data) > 128 else 16
    sampler = MMDBatchSampler(data, size, solver=Counting(), **options, **more)
    assert_one_partition(sampler, len(data))
    assert bool(stacks) == (rank == 0), "only the first rank solves"

ahead = MMDBatchSampler(x + noise[:128, :1], 16, background=True, **options)
for _ in range(2):
    assert_one_partition(ahead, 128)

lengths = 1 + torch.arange(17000) % 50
in_buckets = MMDBatchSampler(big, 100, lengths=lengths, kernel=Kernel(rank=6), **options)
first, second = gathered([int(lengths[rows].max()) for rows in in_buckets])
assert all(0.6 < a / b < 1.6 or max(a, b) < 4 for a, b in zip(first, second))

with pytest.raises(RuntimeError if rank else ZeroDivisionError):
    list(MMDBatchSampler(dataset, 16, solver=Counting(iterations=7), **options))
with pytest.raises(RuntimeError, match="ranks differ"):
    list(MMDBatchSampler(dataset, 16, seed=rank, **options))

whole = MMDBatchSampler(dataset, 16)
assert len(whole) == 8 and (rank or len(list(MMDBatchSampler(dataset, 16))) == 8)
for rows in BatchSamplerShard(whole, 2, rank):
    with pytest.raises(RuntimeError, match="indices="):
        whole.observe(x[rows, 1:4], y[rows])
    whole.observe(x[rows, 1:4], y[rows], indices=rows)
expected = x[:, 1:4].softmax(1) - torch.nn.functional.one_hot(y)
assert torch.allclose(residuals_of(whole), expected, atol=1e-6)
assert_one_partition(BatchSamplerShard(whole, 2, rank), 128)
with pytest.raises(RuntimeError, match="ranks differ"):
    list(BatchSamplerShard(MMDBatchSampler(dataset, 16, seed=rank), 2, rank))

uneven, rows = MMDBatchSampler(dataset, 16), torch.arange(128).split([120, 8])[rank]
uneven.observe(x[rows, 1:4], y[rows], indices=rows)
assert torch.allclose(residuals_of(uneven), expected, atol=1e-6)

chooser = MMDBatchSampler(dataset, 8, keep=0.5, seed=0, **options)
alone = MMDBatchSampler(dataset, 8, keep=0.5, seed=0, share_solve=False)
exchanges, gather = [], dist.all_gather
dist.all_gather = lambda *parts: exchanges.append(1) or gather(*parts)
for _ in range(4):
    mine = []
    for rows in chooser:
        chooser.observe(x[rows, 1:4], y[rows])
        mine += rows
    for rows in (whole_epoch := list(alone)):
        alone.observe(x[rows, 1:4], y[rows])
    assert sorted(sum(gathered(mine), [])) == sorted(sum(whole_epoch, []))
assert len(exchanges) <= 4 * (len(chooser) + 3)

from mmdbatch import gradient_variance
in_rounds = MMDBatchSampler(dataset, 4, keep=0.5, rounds=2, background=True, **options)
for _ in range(4):
    for rows in in_rounds:
        in_rounds.observe(scores=x[rows, 1])
    if rank == 0:  # which must not leave the other rank behind
        gradient_variance(torch.nn.Linear(5, 3), torch.nn.CrossEntropyLoss(), dataset, in_rounds)
assert len(set(gathered(in_rounds.headroom))) == 1

from accelerate import Accelerator, DataLoaderConfiguration
accelerator = Accelerator(dataloader_config=DataLoaderConfiguration(dispatch_batches=True))
sampler = MMDBatchSampler(dataset, 16)
loader = accelerator.prepare(torch.utils.data.DataLoader(range(128), batch_sampler=sampler))
for _ in range(2):
    for rows in loader:
        sampler.observe(x[rows, 1:4], y[rows], indices=rows)
assert torch.allclose(residuals_of(sampler), expected, atol=1e-6)
print("all agreed")
"""
    assert run_script(tmp_path, script, 2).stdout.count("all agreed") == 2


def test_loops_whose_ranks_differ(tmp_path):
    assert "all hold" in run_forked(["-m", "helpers.uneven_ranks"], tmp_path, processes=2).stdout

"""MMDBuffer with the real libraries, on local files and without any adapter."""

import json

import numpy as np
import pytest
import torch
from helpers.batches import flat, ratio
from helpers.processes import run_forked

from mmdbatch import MMDBuffer

N = 512
X = torch.randn(N, 4, generator=torch.manual_seed(0))
Y = X[:, :3].argmax(1)
LENGTHS = np.ceil(np.random.default_rng(0).lognormal(2.5, 0.7, N)).astype(int)

PREAMBLE = """
import glob, json, os, sys, torch, datasets
from datasets.distributed import split_dataset_by_node
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader
from mmdbatch import MMDBuffer

RANK = int(os.environ.get("RANK", 0))
files = sorted(glob.glob("*.jsonl"))
samples = datasets.load_dataset("json", data_files=files, streaming=True, cache_dir="c")["train"]

def collate(samples):
    width = max(len(each["input_ids"]) for each in samples)
    ids = [each["input_ids"] + [0] * (width - len(each["input_ids"])) for each in samples]
    found = {name: torch.tensor([each[name] for each in samples]) for name in ("x", "labels", "id")}
    return found | {"input_ids": torch.tensor(ids)}

class Model(torch.nn.Linear):
    def forward(self, x, labels, id, input_ids):
        with open(f"{sys.argv[1]}{RANK}", "a") as log:
            print(json.dumps(id.tolist()), file=log)
        return {"loss": cross_entropy(super().forward(x), labels)}

model = Model(4, 3)
"""
LIGHTNING = """
import lightning

class Task(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = model

    def train_dataloader(self):
        buffer = MMDBuffer(split_dataset_by_node(samples, RANK, 2), 16, 8, features="x")
        return DataLoader(buffer, 16, collate_fn=collate, num_workers=2)

    def training_step(self, batch):
        return self.model(**batch)["loss"]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)

lightning.Trainer(max_epochs=2, devices=2, accelerator="cpu", barebones=True).fit(Task())
"""
ACCELERATE = """
import accelerate

config = accelerate.DataLoaderConfiguration(dispatch_batches=sys.argv[2] == "True")
accelerator = accelerate.Accelerator(gradient_accumulation_steps=3, dataloader_config=config)
buffer = MMDBuffer(samples.map(lambda _: {"input_ids": [1]}), 16, 8, features="x")
loader = DataLoader(buffer, 16, collate_fn=collate, num_workers=2)
model, loader = accelerator.prepare(model, loader)
for _ in range(2):
    updates = []
    for step, batch in enumerate(loader):
        with accelerator.accumulate(model):
            accelerator.backward(model(**batch)["loss"])
            updates += [step] * accelerator.sync_gradients
    assert updates == [2, 5, 8, 11, 14, 15], updates
"""
TRAINER = """
import transformers

arguments = transformers.TrainingArguments(
    "out", per_device_train_batch_size=16, max_steps=int(sys.argv[2]), save_steps=5, use_cpu=True,
    dataloader_num_workers=2, report_to=[], accelerator_config={"dispatch_batches": False},
)
buffer = MMDBuffer(samples.shuffle(0, buffer_size=50), 16, 16, features="x", lengths="input_ids")
trainer = transformers.Trainer(model, arguments, collate, buffer)
trainer.train(resume_from_checkpoint=(sys.argv[3:] or [None])[0])
"""


@pytest.fixture
def run(tmp_path):
    """Write four files of samples. The function runs a script, and returns each rank's batches."""
    for part, rows in enumerate(np.arange(N).reshape(4, -1).tolist()):
        samples = (
            {"x": X[k].tolist(), "labels": int(Y[k]), "id": k, "input_ids": [1] * LENGTHS[k]}
            for k in rows
        )
        (tmp_path / f"{part}.jsonl").write_text("\n".join(map(json.dumps, samples)))

    def batches(script, log, *arguments, processes=2):
        (tmp_path / "script.py").write_text(PREAMBLE + script)
        run_forked(["script.py", log, *arguments], tmp_path, processes)
        logs = (tmp_path / f"{log}{rank}" for rank in range(processes))
        return [list(map(json.loads, each.read_text().splitlines())) for each in logs]

    return batches


@pytest.mark.parametrize(
    ("script", "dispatch"),
    [(LIGHTNING, None), (ACCELERATE, False), (ACCELERATE, True)],
    ids=["lightning", "accelerate", "accelerate, dispatched"],
)
def test_two_ranks_with_workers_get_balanced_batches_and_each_sample_once(script, dispatch, run):
    ranks = run(script, "seen", dispatch)
    first, second = ([rows for rank in ranks for rows in rank[k : k + 16]] for k in (0, 16))
    assert sorted(flat(first)) == sorted(flat(second)) == list(range(N)) and first != second
    assert ratio(X, first) < 0.65


@pytest.mark.parametrize("processes", [1, 2])
def test_the_trainer_pads_little_and_resumes_exactly(processes, run):
    steps = 32 // processes
    whole = run(TRAINER, "whole", steps + 4, processes=processes)
    epoch = [rows for rank in whole for rows in rank[:steps]]
    assert sorted(flat(epoch)) == list(range(N))
    assert sum(16 * LENGTHS[rows].max() for rows in epoch) < 1.3 * LENGTHS.sum()
    rest = run(TRAINER, "rest", steps + 4, "out/checkpoint-10", processes=processes)
    assert rest == [rank[10:] for rank in whole]


def test_a_webdataset_with_workers(tmp_path):
    import webdataset

    with webdataset.ShardWriter(str(tmp_path / "%d.tar"), maxcount=256, verbose=0) as shards:
        for k in range(N):
            shards.write({"__key__": str(k), "x.npy": X[k].numpy(), "cls": int(Y[k])})
    samples = webdataset.WebDataset(str(tmp_path / "{0..1}.tar"), shardshuffle=False).decode()
    buffer = MMDBuffer(samples, 16, features="x.npy", labels="cls")
    loader = webdataset.WebLoader(buffer, batch_size=16, num_workers=2)
    found = [list(map(int, batch["__key__"])) for batch in loader]
    assert sorted(flat(found)) == list(range(N)) and ratio(X, found) < 0.6


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_graphs_with_a_function_for_their_features():
    from torch_geometric.data import Data
    from torch_geometric.loader import DataLoader as GraphLoader

    edge = torch.tensor([[0], [1]])
    graphs = [Data(X[k].repeat(2 + k % 5, 1), edge, y=Y[k : k + 1], row=k) for k in range(N)]

    def mean_nodes(some):
        return torch.stack([graph.x.mean(0) for graph in some])

    buffer = MMDBuffer(iter(graphs), 16, features=mean_nodes, labels=lambda graph: graph.y)
    batches = list(GraphLoader(buffer, 16, num_workers=1))
    assert all(torch.equal(batch.x, X[batch.row[batch.batch]]) for batch in batches)
    found = [batch.row.tolist() for batch in batches]
    assert sorted(flat(found)) == list(range(N)) and ratio(X, found) < 0.6


def test_a_hugging_face_stream_resumes_under_a_stateful_loader(run, tmp_path):
    import datasets
    from torchdata.stateful_dataloader import StatefulDataLoader

    def make():
        files = {"data_files": str(tmp_path / "*.jsonl"), "cache_dir": str(tmp_path / "cache")}
        samples = datasets.load_dataset("json", **files, split="train", streaming=True)
        buffer = MMDBuffer(samples, 16, 4, features="x")
        return StatefulDataLoader(buffer, 16, collate_fn=ids, num_workers=2)

    def ids(samples):
        return [each["id"] for each in samples]

    loader, whole, states = make(), [], {}
    for rows in loader:
        whole.append(rows)
        states[len(whole)] = loader.state_dict()
    for done in (3, 16, 21):
        (resumed := make()).load_state_dict(states[done])
        assert list(resumed) == whole[done:]

"""MMDStream with the real libraries, on local files."""

import json

import pytest
import torch
from helpers.batches import flat, ratio
from helpers.checkout import code_block
from helpers.processes import run_forked
from helpers.states import through_a_file
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import MMDStream

pytestmark = pytest.mark.filterwarnings("ignore:'set_vital'", "error:The stream")
N = 500
X = torch.randn(N, 4, generator=torch.manual_seed(0))
Y = X[:, :3].argmax(1)


class Shards(IterableDataset):
    def __iter__(self):
        worker = get_worker_info()
        for row in range(worker.id, N, worker.num_workers):
            yield {"x": X[row], "label": Y[row], "id": row}


def hugging_face(folder):
    import datasets

    for part, rows in enumerate(torch.arange(N).chunk(2)):
        lines = (json.dumps({"x": X[k].tolist(), "label": int(Y[k]), "id": int(k)}) for k in rows)
        (folder / f"{part}.jsonl").write_text("\n".join(lines))
    files = {"data_files": str(folder / "*.jsonl"), "cache_dir": str(folder / "cache")}
    return datasets.load_dataset("json", **files, split="train", streaming=True)


def web_dataset(folder):
    import webdataset

    with webdataset.ShardWriter(str(folder / "%d.tar"), maxcount=250, verbose=0) as shards:
        for k in range(N):
            shards.write({"__key__": str(k), "x.npy": X[k].numpy(), "y.cls": int(Y[k])})
    samples = webdataset.WebDataset(str(folder / "{0..1}.tar"), shardshuffle=False).decode()
    batches = samples.to_tuple("x.npy", "y.cls", "__key__").batched(16)
    return webdataset.WebLoader(batches, batch_size=None, num_workers=2)


def rows_of(batches):
    return [list(map(int, each["id"] if isinstance(each, dict) else each[2])) for each in batches]


SOURCES = {
    "workers": lambda folder: DataLoader(Shards(), 16, num_workers=2),
    "webdataset": web_dataset,
    "hugging face": lambda folder: hugging_face(folder).batch(16),
    "hugging face in a loader": lambda f: DataLoader(hugging_face(f).with_format("torch"), 16),
}


@pytest.mark.parametrize("name", SOURCES)
def test_it_balances_the_batches_of(name, tmp_path):
    source = SOURCES[name](tmp_path)
    plain, found = rows_of(source), rows_of(MMDStream(source, 20))
    assert sorted(flat(found)) == list(range(N)) and list(map(len, found)) == list(map(len, plain))
    assert ratio(X, found) < 0.6 * ratio(X, plain)


def shuffling(workers):
    data, generator = TensorDataset(X, Y, torch.arange(N)), torch.Generator().manual_seed(0)
    return StatefulDataLoader(data, 16, shuffle=True, num_workers=workers, generator=generator)


def accelerated(folder):
    from accelerate.data_loader import prepare_data_loader

    return prepare_data_loader(
        DataLoader(shuffling(0).dataset, 16),
        num_processes=1,
        process_index=0,
        use_stateful_dataloader=True,
    )


STATEFUL = {
    "accelerate": accelerated,
    "torchdata": lambda folder: shuffling(0),
    "torchdata with workers": lambda folder: shuffling(2),
    "hugging face": SOURCES["hugging face"],
    "hugging face in torchdata": lambda f: StatefulDataLoader(
        hugging_face(f).with_format("torch"), 16, num_workers=2
    ),
}


@pytest.mark.parametrize("name", STATEFUL)
def test_a_resume_is_exact_with(name, tmp_path):
    stream, whole, states = MMDStream(STATEFUL[name](tmp_path), 10), [], {}
    for batch in stream:
        whole += rows_of([batch])
        states[len(whole)] = through_a_file(stream.state_dict())
    for done in (3, 10, 17, 31, 32):
        (resumed := MMDStream(STATEFUL[name](tmp_path), 10)).load_state_dict(states[done])
        assert rows_of(resumed) == whole[done:]


def test_a_tokenizers_batches_keep_their_encodings():
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    words = Tokenizer(models.WordLevel({str(k): k for k in range(50)}, "0"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words)
    texts = torch.randint(1, 50, (10, 8, 6)).tolist()
    source = [tokenizer([" ".join(map(str, t)) for t in b], return_tensors="pt") for b in texts]
    found = list(MMDStream(source, labels=None))
    assert sorted(row for batch in found for row in batch.input_ids.tolist()) == sorted(flat(texts))
    assert all([each.ids for each in b.encodings] == b.input_ids.tolist() for b in found)


def test_accelerates_accumulation_and_checkpoints_follow_the_stream(tmp_path):
    script = """
import accelerate, torch
from mmdbatch import MMDStream

def make():
    config = accelerate.DataLoaderConfiguration(use_stateful_dataloader=True)
    accelerator = accelerate.Accelerator(gradient_accumulation_steps=3, dataloader_config=config)
    return accelerator, MMDStream(accelerator.prepare(torch.utils.data.DataLoader(dataset, 32)), 6)

(accelerator, stream), updates, whole = make(), [], []
for step, (inputs, _) in enumerate(stream):
    whole.append(inputs.tolist())
    with accelerator.accumulate():
        updates += [step] * accelerator.sync_gradients
    if step == 7:
        accelerator.save_state("saved")
assert updates == [2, 5, 8, 11, 14, 15], updates
accelerator, stream = make()
accelerator.load_state("saved")
assert [inputs.tolist() for inputs, _ in stream] == whole[8:]
print("done")
"""
    (tmp_path / "script.py").write_text(PREAMBLE + script)
    assert run_forked(["script.py"], tmp_path).stdout == "done\n"


def test_lightning_on_two_processes_refuses_a_loader_that_it_cannot_shard(tmp_path):
    recipe = code_block("docs/streams.md", "### Lightning").replace(", sampler=shard", "")
    (tmp_path / "script.py").write_text(PREAMBLE + recipe)
    done = run_forked(["script.py"], tmp_path, processes=2, check=False)
    assert done.returncode and "not sharded" in done.stderr and "MMDBuffer" in done.stderr


PREAMBLE = """
import json, os, torch
from torch.nn.functional import cross_entropy
x = torch.randn(512, 4, generator=torch.manual_seed(0))
numbered = torch.column_stack([torch.arange(512) / 512, x])
dataset = torch.utils.data.TensorDataset(numbered, x[:, :3].argmax(1))

class Model(torch.nn.Linear):
    def forward(self, inputs):
        with open(f"seen{os.environ['RANK']}", "a") as log:
            print(json.dumps((inputs[:, 0] * 512).round().int().tolist()), file=log)
        return super().forward(inputs)

model = Model(5, 3)
"""


@pytest.mark.parametrize("framework", ["Lightning", "Accelerate"])
def test_the_recipe_on_two_processes(framework, tmp_path):
    (tmp_path / "script.py").write_text(
        PREAMBLE + code_block("docs/streams.md", f"### {framework}")
    )
    assert "not sharded" not in run_forked(["script.py"], tmp_path, processes=2).stderr
    ranks = [list(map(json.loads, (tmp_path / f"seen{k}").read_text().splitlines())) for k in "01"]
    first, second = ([rows for rank in ranks for rows in rank[k : k + 8]] for k in (0, 8))
    assert sorted(flat(first)) == sorted(flat(second)) == list(range(512))
    assert set(flat(first[:8])) != set(flat(second[:8]))
    labels = torch.randn(512, 4, generator=torch.manual_seed(0))[:, :3].argmax(1)
    counts = torch.stack([labels[rows].bincount() for rows in first[:8]])
    assert (counts.amax(0) - counts.amin(0)).max() <= 1


def test_ranks_need_no_collective_and_are_told_of_a_loader_that_is_not_sharded(tmp_path):
    script = """
import torch.distributed as dist
from mmdbatch import MMDStream
dist.init_process_group("gloo")
if dist.get_rank() == 1:
    print(len(list(MMDStream(torch.utils.data.DataLoader(dataset, 32), 16))))
dist.barrier()
"""
    (tmp_path / "script.py").write_text(PREAMBLE + script)
    done = run_forked(["script.py"], tmp_path, processes=2)
    assert done.stdout == "16\n" and "not sharded" in done.stderr


@pytest.mark.parametrize(("stateful", "step"), [(True, 13), (True, 32), (True, 45), (False, 13)])
def test_lightning_checkpoints_it_if_it_can(stateful, step, tmp_path):
    import lightning

    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.seen = torch.nn.Linear(4, 3), []

        def training_step(self, batch):
            self.seen += rows_of([batch])
            return torch.nn.functional.cross_entropy(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    def fit(checkpoint=None):
        saver = lightning.pytorch.callbacks.ModelCheckpoint(
            tmp_path, "{step}", save_top_k=-1, every_n_train_steps=None if step == 32 else step
        )
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        trainer = lightning.Trainer(max_epochs=2, accelerator="cpu", callbacks=[saver], **quiet)
        source = (StatefulDataLoader if stateful else DataLoader)(shuffling(0).dataset, 16)
        trainer.fit(task := Task(), MMDStream(source, 10, seed=0), ckpt_path=checkpoint)
        return task.seen

    whole = fit()
    assert sorted(flat(whole[32:])) == list(range(N)) and (tmp_path / f"step={step}.ckpt").exists()
    if stateful:  # at the end of an epoch Lightning loads no loader's state, so a new pass begins
        assert fit(tmp_path / f"step={step}.ckpt") == (whole[:32] if step == 32 else whole[step:])

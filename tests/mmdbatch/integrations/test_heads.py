"""The Trainer's adapter on a tiny model of each main task head, with PEFT and with TRL."""

import warnings

import pytest
import torch
import transformers as tf
from helpers.checkout import code_block
from helpers.states import residuals_in
from torch.nn.functional import cross_entropy

from mmdbatch.integrations import MMDBatchSampler, for_transformers

N, LENGTH, VOCABULARY = 32, 10, 12
SMALL = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
NO_DROPOUT = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
_rng = torch.Generator().manual_seed(0)
IDS = torch.randint(3, VOCABULARY, (N, LENGTH), generator=_rng)
IMAGES, SOUNDS = torch.randn(N, 3, 16, 16, generator=_rng), torch.randn(N, 64, generator=_rng)
TEXTS = {"input_ids": IDS, "labels": IDS}
CLASSED = {"input_ids": IDS, "labels": IDS[:, 0] % 3}


def bert(head, **options):
    config = tf.BertConfig(vocab_size=VOCABULARY, **SMALL, **NO_DROPOUT, **options)
    return getattr(tf, f"BertFor{head}")(config)


def llama():
    return tf.LlamaForCausalLM(tf.LlamaConfig(vocab_size=VOCABULARY, pad_token_id=0, **SMALL))


def bart(head):
    sizes = {"layers": 1, "attention_heads": 1, "ffn_dim": 8}
    both = {
        f"{side}_{name}": size for side in ("encoder", "decoder") for name, size in sizes.items()
    }
    config = tf.BartConfig(vocab_size=VOCABULARY, d_model=8, dropout=0.0, init_std=0.5, **both)
    return getattr(tf, f"BartFor{head}")(config)


def vit(head):
    config = tf.ViTConfig(image_size=16, patch_size=8, encoder_stride=8, num_labels=3, **SMALL)
    return getattr(tf, f"ViTFor{head}")(config)


def wav2vec(head):
    front = {"conv_dim": [8], "conv_stride": [4], "conv_kernel": [4], "mask_time_prob": 0.0}
    places = {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
    config = tf.Wav2Vec2Config(vocab_size=VOCABULARY, num_labels=3, **SMALL, **front, **places)
    return getattr(tf, f"Wav2Vec2For{head}")(config)


def segformer():
    stage = {"depths": [1], "sr_ratios": [1], "hidden_sizes": [8], "patch_sizes": [7]}
    stage |= {"strides": [4], "num_attention_heads": [1], "mlp_ratios": [1]}
    config = tf.SegformerConfig(num_encoder_blocks=1, num_labels=3, decoder_hidden_size=8, **stage)
    return tf.SegformerForSemanticSegmentation(config)


def with_peft(kind, **options):
    import peft

    return peft.get_peft_model(llama(), getattr(peft, kind)(task_type="CAUSAL_LM", **options))


class Wrapper(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = llama()

    def forward(self, input_ids, labels=None):
        return self.inner(input_ids, labels=labels)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def arguments(kind=tf.TrainingArguments, **options):
    settings = {"num_train_epochs": 3, "per_device_train_batch_size": 8, "learning_rate": 0}
    quiet = {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
    return kind("out", **settings | quiet | options)


def trainer_of(model, columns, kind=tf.Trainer, extras=None, **options):
    rows = [{name: column[i] for name, column in columns.items()} for i in range(N)]
    return kind(model, arguments(**options), train_dataset=rows, **extras or {})


def train(trainer):
    """The sampler's state and its warnings. Each step must have been one forward pass."""
    sampler, passes = MMDBatchSampler(range(N), 8, keep=0.5, features=IDS.float()), []
    trainer.model.register_forward_hook(lambda *_: passes.append(1))
    for_transformers(trainer, sampler)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer.train()
    assert len(passes) == trainer.state.global_step == 6
    return sampler.state_dict(), [str(w.message) for w in caught if "sampler" in str(w.message)]


LINED_UP = {
    "sequence classes": (lambda: bert("SequenceClassification", num_labels=3), CLASSED),
    "regression": (
        lambda: bert("SequenceClassification", num_labels=1),
        {"input_ids": IDS, "labels": IDS[:, 0] / 7},
    ),
    "multi-label": (
        lambda: bert("SequenceClassification", num_labels=3),
        {"input_ids": IDS, "labels": (IDS[:, :3] > 6).float()},
    ),
    "multiple choice": (
        lambda: bert("MultipleChoice"),
        {"input_ids": IDS.view(N, 2, -1), "labels": IDS[:, 0] % 2},
    ),
    "token classes": (
        lambda: bert("TokenClassification", num_labels=LENGTH),
        {"input_ids": IDS, "labels": IDS % LENGTH},
    ),
    "masked": (lambda: bert("MaskedLM"), {**TEXTS, "labels": IDS.where(IDS > 5, -100)}),
    "causal": (llama, TEXTS),
    "causal, wrapped": (Wrapper, TEXTS),
    "causal, not shifted": (lambda: bart("CausalLM"), TEXTS),
    "sequence to sequence": (
        lambda: bart("ConditionalGeneration"),
        {**TEXTS, "labels": IDS[:, :7]},
    ),
    "lora": (lambda: with_peft("LoraConfig", r=2), TEXTS),
    "prompt tuning": (lambda: with_peft("PromptTuningConfig", num_virtual_tokens=4), TEXTS),
    "images": (
        lambda: vit("ImageClassification"),
        {"pixel_values": IMAGES, "labels": IDS[:, 0] % 3},
    ),
}


@pytest.mark.parametrize("head", LINED_UP)
def test_residuals_are_the_gradient_of_the_models_own_loss(head):
    make, columns = LINED_UP[head]
    state, warned = train(trainer_of(model := make(), columns))
    outputs = model.eval()(**{name: column.contiguous() for name, column in columns.items()})
    (slope,) = torch.autograd.grad(outputs.loss, outputs.logits)
    slope, residuals = slope.sum(1) if slope.ndim == 3 else slope, residuals_in(state)
    scale = (residuals * slope).sum() / slope.square().sum()
    assert scale > 0 and torch.allclose(residuals, scale * slope, atol=1e-4) and not warned


def detector():
    def collate(rows):
        images = torch.stack([row["pixel_values"] for row in rows])
        return {"pixel_values": images, "labels": [row["labels"] for row in rows]}

    config = tf.YolosConfig(image_size=[16, 16], patch_size=8, num_detection_tokens=4, **SMALL)
    box = {"class_labels": torch.tensor([1]), "boxes": torch.tensor([[0.5, 0.5, 0.2, 0.2]])}
    columns = {"pixel_values": IMAGES, "labels": [box] * N}
    return trainer_of(
        tf.YolosForObjectDetection(config), columns, extras={"data_collator": collate}
    )


ONLY_LOGITS = {
    "question answering": lambda: trainer_of(
        bert("QuestionAnswering"),
        {"input_ids": IDS, "start_positions": IDS[:, 0] % 5, "end_positions": IDS[:, 0] % 5 + 2},
    ),
    "segmentation": lambda: trainer_of(
        segformer(), {"pixel_values": IMAGES, "labels": IMAGES.argmax(1)}
    ),
    "ctc": lambda: trainer_of(wav2vec("CTC"), {"input_values": SOUNDS, "labels": IDS[:, :3]}),
    "detection": detector,
}


@pytest.mark.parametrize("head", ONLY_LOGITS)
def test_logits_that_do_not_line_up_give_uncertainty(head):
    state, warned = train(ONLY_LOGITS[head]())
    assert state["loss"] == "uncertainty" and not warned
    assert state["loss"] == "uncertainty" and state["ledger"]["tables"]["scores"].min() > 0


class OwnLoss(tf.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = inputs.pop("labels")
        return cross_entropy(model(**inputs).logits, labels)


OTHER_WAYS = {
    "the loss alone": lambda: trainer_of(
        bert("SequenceClassification", num_labels=3), CLASSED, OwnLoss
    ),
    "tuples": lambda: trainer_of(
        bert("SequenceClassification", num_labels=3, return_dict=False),
        CLASSED,
        extras={
            "compute_loss_func": lambda outputs, labels, **_: cross_entropy(outputs[0], labels)
        },
    ),
    "smoothing": lambda: trainer_of(llama(), TEXTS, label_smoothing_factor=0.1),
    "audio": lambda: trainer_of(
        wav2vec("SequenceClassification"), {"input_values": SOUNDS, "labels": IDS[:, 0] % 3}
    ),
    "one worker out of order": lambda: trainer_of(
        llama(), TEXTS, dataloader_in_order=False, dataloader_num_workers=1
    ),
}


@pytest.mark.parametrize("way", OTHER_WAYS)
def test_other_ways_to_the_loss_still_give_residuals(way):
    state, warned = train(OTHER_WAYS[way]())
    assert state["loss"] == "cross_entropy" and residuals_in(state).isfinite().all() and not warned


UNREADABLE = {
    "packs the samples": lambda: trainer_of(
        llama(),
        {name: column.tolist() for name, column in TEXTS.items()},
        extras={"data_collator": tf.DataCollatorWithFlattening()},
    ),
    "no logits": lambda: trainer_of(
        vit("MaskedImageModeling"), {"pixel_values": IMAGES, "bool_masked_pos": IDS[:, :4] > 4}
    ),
    "keeps its order": lambda: trainer_of(
        llama(), TEXTS, dataloader_in_order=False, dataloader_num_workers=2
    ),
}


@pytest.mark.parametrize("cause", UNREADABLE)
def test_otherwise_it_trains_and_warns_once_with_the_true_cause(cause):
    _, (warning,) = train(UNREADABLE[cause]())
    assert cause in warning


def test_trls_sft_trainer_selects_by_entropy_without_a_second_pass():
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from trl import SFTConfig, SFTTrainer

    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(VOCABULARY)}, "w1"))
    tokenizer = tf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="w0", eos_token="w2")
    settings = arguments(SFTConfig, bf16=False, gradient_checkpointing=False)
    data, model = Dataset.from_dict({"input_ids": IDS.tolist()}), llama()
    state, warned = train(
        SFTTrainer(model, settings, train_dataset=data, processing_class=tokenizer)
    )
    chances = model(IDS).logits[:, :-1].softmax(2)
    entropy = -(chances * chances.log()).sum(2).mean(1)
    assert torch.allclose(state["ledger"]["tables"]["scores"], entropy, atol=1e-4)
    assert not warned


@pytest.mark.parametrize("selection", ["", "keep=0.5, rounds=2, warmup=0, "])
def test_the_recipe_for_trls_sft_trainer_on_raw_text(selection, tmp_path, monkeypatch):
    from datasets import Dataset
    from tokenizers import Tokenizer, models, pre_tokenizers

    monkeypatch.chdir(tmp_path)
    words = Tokenizer(models.WordLevel({f"w{i}": i for i in range(VOCABULARY)}, "w1"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    tokenizer = tf.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="w0", eos_token="w2")
    texts = [" ".join(f"w{3 + (row + k) % 9}" for k in range(2 + row % 30)) for row in range(128)]
    names = {
        "model": llama(),
        "tokenizer": tokenizer,
        "dataset": Dataset.from_dict({"text": texts}),
    }
    recipe = code_block("docs/trainers.md", "## TRL").replace("labels=", f"{selection}labels=")
    exec(recipe, names)
    stats, summary = names["sampler"].stats, repr(names["sampler"])
    assert stats["served"] == (64 if selection else 128) and stats["padding"] < 1.5
    assert stats["strength"] == bool(selection) and "caller" not in summary
    assert selection or names["sampler"].scores.isfinite().all()


def test_token_labels_are_read_however_the_loss_is_rounded():
    """Under CUDA's autocast the model's log_softmax is in bfloat16, so its loss is a bit off."""
    model = llama()
    exact = model.loss_function
    model.loss_function = lambda *given, **more: 1.004 * exact(*given, **more)
    state, warned = train(trainer_of(model, TEXTS, bf16=True))
    assert state["loss"] == "cross_entropy" and residuals_in(state).isfinite().all() and not warned

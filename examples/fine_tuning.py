"""Fine-tune a text classifier: python examples/fine_tuning.py TRAIN.tsv TEST.tsv [MODEL]

Each line of the two files holds a label, a tab and a text.
"""

import sys
from pathlib import Path
from typing import Any

import transformers

from mmdbatch import Kernel
from mmdbatch.integrations import MMDBatchSampler, for_transformers


def read(path: str) -> list[list[str]]:
    lines = Path(path).read_text(encoding="utf-8-sig").split("\n")
    return [line.split("\t", 1) for line in lines if line.strip()]


def main(
    train_file: str, test_file: str, name: str = "sentence-transformers/all-MiniLM-L6-v2"
) -> None:
    splits = read(train_file), read(test_file)
    classes = sorted({label for split in splits for label, _ in split})
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    train_set, test_set = (
        [{**tokenizer(text, truncation=True), "labels": classes.index(y)} for y, text in split]
        for split in splits
    )
    model = transformers.AutoModelForSequenceClassification.from_pretrained(
        name, num_labels=len(classes)
    )

    def error(prediction: Any) -> dict[str, float]:
        return {"error": (prediction.predictions.argmax(1) != prediction.label_ids).mean()}

    arguments = transformers.TrainingArguments(
        "runs/fine-tuning",
        num_train_epochs=3,
        per_device_train_batch_size=32,
        learning_rate=3e-4,
        warmup_steps=20,
        save_strategy="no",
    )
    trainer = transformers.Trainer(
        model, arguments, train_dataset=train_set, processing_class=tokenizer, compute_metrics=error
    )
    sampler = MMDBatchSampler(
        train_set,
        arguments.train_batch_size,
        features="tokens",
        lengths=lambda sample: len(sample["input_ids"]),  # little padding
        kernel=Kernel(rank=128),  # a short run must not wait long for the set-up
    )
    for_transformers(trainer, sampler)
    print(sampler)
    trainer.train()
    print(f"test error {trainer.evaluate(test_set)['eval_error']:.4f}")


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])

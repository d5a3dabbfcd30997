"""Makes the embeddings of the benchmark's vector tables: all-MiniLM-L6-v2 over short glosses of WordNet 3.0.

    embed.py FOLDER

writes FOLDER/stored.f32 and FOLDER/queries.f32, each a row of 384 little-endian floats for each sentence.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
STORED = 30_000
QUERIES = 500
BATCH = 64


def glosses() -> list[str]:
    """Distinct definitions of four to nine words from Debian's wordnet-base, in a fixed, shuffled order."""
    found: set[str] = set()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["apt-get", "download", "-qq", "wordnet-base"], cwd=folder, check=True)
        subprocess.run(["dpkg-deb", "-x", next(Path(folder).glob("*.deb")), folder], check=True)
        for part in Path(folder, "usr/share/wordnet").glob("data.*"):
            for line in part.read_text("latin-1").splitlines():
                definition = line.partition(" | ")[2].partition(";")[0].strip()
                if 4 <= len(definition.split()) <= 9:
                    found.add(definition)
    return sorted(found, key=lambda text: hashlib.sha256(text.encode()).digest())


def embed(sentences: list[str]) -> NDArray[np.float32]:
    """The mean of each sentence's token vectors, scaled to length 1, as sentence-transformers makes it."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model_quantized.onnx"), options)

    tokens = [tokenizer.encode(sentence, padding=None).ids for sentence in sentences]
    vectors = np.zeros((len(sentences), 384), dtype=np.float32)
    # Sentences of one length go together, so that none is padded.
    for length in {len(ids) for ids in tokens}:
        rows = [row for row, ids in enumerate(tokens) if len(ids) == length]
        for start in range(0, len(rows), BATCH):
            batch = rows[start : start + BATCH]
            ids = np.array([tokens[row] for row in batch], dtype=np.int64)
            inputs = {"input_ids": ids, "attention_mask": np.ones_like(ids), "token_type_ids": np.zeros_like(ids)}
            vectors[batch] = model.run(None, inputs)[0].mean(axis=1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors


def main() -> None:
    folder = Path(sys.argv[1])
    sentences = glosses()[: STORED + QUERIES]
    if len(sentences) < STORED + QUERIES:
        sys.exit(f"WordNet has only {len(sentences)} short glosses")
    vectors = embed(sentences).astype("<f4")
    folder.mkdir(parents=True, exist_ok=True)
    vectors[STORED:].tofile(folder / "queries.f32")
    # The benchmark takes this file as the sign that both are whole.
    vectors[:STORED].tofile(folder / "stored.part")
    os.replace(folder / "stored.part", folder / "stored.f32")


if __name__ == "__main__":
    main()

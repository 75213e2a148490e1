"""Converts a SmolLM2 checkpoint to the GGUF file that llama.cpp loads.

llama.cpp's own converter needs PyTorch and Transformers, which are far larger than the model.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import safetensors
from numpy.typing import NDArray

Json = dict[str, Any]


def read_json(path: Path) -> Json:
    document: Json = json.loads(path.read_bytes())
    return document


def add_architecture(writer: gguf.GGUFWriter, config: Json) -> None:
    width, heads = config["hidden_size"], config["num_attention_heads"]
    writer.add_block_count(config["num_hidden_layers"])
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_layer_norm_rms_eps(config["rms_norm_eps"])
    writer.add_head_count(heads)
    writer.add_head_count_kv(config["num_key_value_heads"])
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_rope_dimension_count(width // heads)
    writer.add_rope_freq_base(config["rope_theta"])


def add_tokenizer(writer: gguf.GGUFWriter, tokenizer: Json, settings: Json) -> None:
    ids: dict[str, int] = tokenizer["model"]["vocab"]
    tokens = sorted(ids, key=lambda token: ids[token])
    kinds = [gguf.TokenType.NORMAL] * len(tokens)
    for added in tokenizer["added_tokens"]:
        kinds[added["id"]] = gguf.TokenType.CONTROL

    # These are llama.cpp's names for byte-level BPE, and for the way SmolLM splits text before it.
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types(kinds)
    writer.add_token_merges(tokenizer["model"]["merges"])
    writer.add_bos_token_id(ids[settings["bos_token"]])
    writer.add_eos_token_id(ids[settings["eos_token"]])
    # The chat template already opens with that token.
    writer.add_add_bos_token(False)
    writer.add_chat_template(settings["chat_template"])


def widen(bfloat16: bytes) -> NDArray[np.float32]:
    """NumPy has no bfloat16, but one is the upper half of a float32."""
    halves = np.frombuffer(bfloat16, dtype="<u2")
    return np.frombuffer(np.left_shift(halves, 16, dtype=np.uint32), dtype=np.float32)


def interleave(weights: NDArray[np.float32], heads: int) -> NDArray[np.float32]:
    """Reorders rows for rotary embedding: Transformers pairs a head's two halves, and llama.cpp pairs neighbours."""
    first, second = np.split(np.arange(len(weights)).reshape(heads, -1), 2, axis=1)
    return weights[np.stack([first, second], axis=-1).ravel()]


def add_weights(writer: gguf.GGUFWriter, checkpoint: Path, config: Json) -> None:
    gguf_names = gguf.TensorNameMap(gguf.MODEL_ARCH.LLAMA, config["num_hidden_layers"])
    deserialize: Callable[[bytes], list[tuple[str, Json]]] = safetensors.deserialize
    for name, tensor in sorted(deserialize(checkpoint.read_bytes())):
        layer = gguf_names.get_name(name.removesuffix(".weight"))
        if layer is None or tensor["dtype"] != "BF16":
            raise SystemExit(f"{checkpoint}: {name} is not a bfloat16 weight of a Llama model")

        weights = widen(tensor["data"]).reshape(tensor["shape"])
        if layer.endswith(".attn_q"):
            weights = interleave(weights, config["num_attention_heads"])
        elif layer.endswith(".attn_k"):
            weights = interleave(weights, config["num_key_value_heads"])

        # Eight bits make the matrices quick on a CPU. llama.cpp wants the norms' vectors as floats.
        kind = gguf.GGMLQuantizationType.Q8_0 if weights.ndim > 1 else gguf.GGMLQuantizationType.F32
        writer.add_tensor(f"{layer}.weight", gguf.quantize(weights, kind), raw_dtype=kind)


def convert(source: Path, output: Path) -> None:
    config = read_json(source / "config.json")
    writer = gguf.GGUFWriter(output, arch="llama")
    add_architecture(writer, config)
    add_tokenizer(writer, read_json(source / "tokenizer.json"), read_json(source / "tokenizer_config.json"))
    add_weights(writer, source / "model.safetensors", config)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="the folder with the checkpoint, its config and its tokenizer")
    parser.add_argument("output", type=Path, help="the GGUF file to write")
    arguments = parser.parse_args()
    convert(arguments.source, arguments.output)


if __name__ == "__main__":
    main()

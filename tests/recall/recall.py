"""`make recall`: recall at 5 of `creel memory search`, by words alone and with a real embedding model."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy
import onnxruntime
from huggingface_hub import hf_hub_download
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
session = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))


def embed(text: str) -> list[float]:
    encoded = tokenizer.encode(text)
    mask = numpy.array([encoded.attention_mask])
    inputs = {"input_ids": numpy.array([encoded.ids]), "attention_mask": mask, "token_type_ids": mask * 0}
    return session.run(None, inputs)[0][0][mask[0] == 1].mean(axis=0).tolist()


class Embeddings(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        texts = json.loads(self.rfile.read(int(self.headers["content-length"])))["input"]
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps({"data": [{"index": i, "embedding": embed(t)} for i, t in enumerate(texts)]}).encode())

    def log_message(self, *_: object) -> None:
        pass


def recall(creel: str, pairs: list[list[str]], variables: dict[str, str]) -> int:
    with tempfile.TemporaryDirectory() as home:
        workspace = Path(home, "groups/main/workspace")
        workspace.mkdir(parents=True)
        (workspace / "MEMORY.md").write_text("".join(f"- {note}\n" for note, _ in pairs))
        found = 0
        for note, question in pairs:
            command = [creel, "memory", "search", "--json", question]
            answer = json.loads(subprocess.check_output(command, env={"CREEL_HOME": home, **variables}))
            assert answer["warning"] is None, answer["warning"]
            found += any(note in hit["text"] for hit in answer["hits"][:5])
        return found


if __name__ == "__main__":
    lines = Path(__file__).with_name("notes.tsv").read_text().splitlines()
    pairs = [line.split("\t") for line in lines if not line.startswith("#")]
    server = HTTPServer(("127.0.0.1", 0), Embeddings)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = {"EMBEDDINGS_BASE_URL": f"http://127.0.0.1:{server.server_port}", "EMBEDDINGS_MODEL": MODEL}
    for name, variables in [("words alone", {}), (f"words and {MODEL}", endpoint)]:
        print(f"recall at 5, {name}: {recall(os.path.abspath(sys.argv[1]), pairs, variables)} of {len(pairs)}")

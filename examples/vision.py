"""Names what each JPEG frame shows, with ResNet-18, on this device or on an edge server.

It needs the extra `vision`, and downloads the model's 47 MB from Hugging Face at its first run.
Give both machines this file, and run:

    irsd edge -c irsd.toml --function vision:classify                  # on the access point
    python vision.py tcp://10.45.0.1:5580 camera1 pictures/*.jpg       # on the device
"""

import io
import sys
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from transformers import ResNetForImageClassification

import irsd

# The model was trained on ImageNet's pictures, scaled by these.
SIDE = 224
MEAN = np.array([0.485, 0.456, 0.406], np.float32)
DEVIATION = np.array([0.229, 0.224, 0.225], np.float32)

FPS = 5
DEADLINE_S = 0.3

# Loaded once in each process: on the device, and in each of the server's workers.
model = ResNetForImageClassification.from_pretrained("microsoft/resnet-18").eval()


def classify(jpeg: bytes) -> str:
    """Return the likeliest of ImageNet's 1,000 labels.

    A label is the same on any machine. A score's last digits are not, and would need `remote=`.
    """
    picture = Image.open(io.BytesIO(jpeg)).convert("RGB").resize((SIDE, SIDE))
    pixels = (np.asarray(picture, np.float32) / 255 - MEAN) / DEVIATION
    with torch.inference_mode():
        scores = model(torch.from_numpy(pixels).permute(2, 0, 1)[None]).logits
    return model.config.id2label[int(scores.argmax())]


def camera(files):
    """Stands for a real camera: any iterator of frames will do."""
    for file in files:
        yield Path(file).read_bytes()
        time.sleep(1 / FPS)


if __name__ == "__main__":
    address, device, *files = sys.argv[1:]
    with irsd.Offloader(address, device) as edge:
        for result in edge.stream(classify, camera(files), deadline_s=DEADLINE_S):
            print(f"{result.index}: {result.value} ({result.where}, {result.latency_s:.3f} s)")

"""Keep a coreset of batches as they arrive, and of a sliding window over them."""

from collections import deque

import numpy as np

import dcoreset as dc

random = np.random.default_rng(0)
everything = dc.Stream(dc.OneMean(), eps=0.01)
window = dc.Stream(dc.OneMean(), eps=0.01, removable=True)  # keeps the rows in memory
recent: deque[range] = deque()

for step in range(1, 301):
    batch = random.normal(loc=step / 100, size=(1000, 8))  # the centre drifts from 0 to 3
    everything.insert(batch)
    recent.append(window.insert(batch))
    if len(recent) > 50:
        window.remove(recent.popleft())
    if step % 100 == 0:
        whole, last = everything.coreset(), window.coreset()
        print(f"{whole}: centre {whole.mean()[0]:.2f}, lately {last.mean()[0]:.2f}")

assert abs(whole.mean()[0] - 1.505) < 0.1
assert abs(last.mean()[0] - 2.755) < 0.1

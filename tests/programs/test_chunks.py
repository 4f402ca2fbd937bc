import io

import jax.numpy as jnp
import pytest
from tqdm import tqdm

from jaxwage.programs.chunks import draw_in_chunks


@pytest.mark.parametrize("size", [1, 4, 10, 16])
def test_every_draw_is_made_once_in_chunks_of_one_shape(size):
    bar, shapes = tqdm(total=10, file=io.StringIO()), set()

    def draw(numbers):
        shapes.add(numbers.shape)
        return {"estimate": jnp.array(0.5), "drawn": jnp.asarray(numbers)}

    found = draw_in_chunks(draw, 10, size, bar)
    assert found["drawn"].tolist() == list(range(10))
    assert (found["estimate"], shapes, bar.n) == (0.5, {(size,)}, 10)

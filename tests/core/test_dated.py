import cloudpickle
import jax
import numpy as np

import jaxsimopt as jso
from jaxsimopt.core.dated import Dated


def test_a_law_is_read_as_it_is_now():
    shift = [1.0]

    def law(x, key, iteration):
        return x[0] + shift[0]

    def means():
        return jso.variable_sample.estimate_path(law, [0.0], jax.random.key(0), 2, 2).objective

    np.testing.assert_array_equal(means(), 1)
    shift[0] = 5.0
    np.testing.assert_array_equal(means(), 5)


def test_an_unchanged_function_keeps_its_program_and_can_be_sent():
    def double(x):
        return 2 * x

    assert jax.tree.structure(Dated(double)) == jax.tree.structure(Dated(Dated(double)))
    assert cloudpickle.loads(cloudpickle.dumps(Dated(double)))(3) == 6

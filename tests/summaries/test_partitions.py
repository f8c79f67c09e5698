import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from sklearn.metrics import adjusted_rand_score, rand_score

import spatialdp as sdp
from spatialdp.summaries import losses, partitions
from spatialdp.summaries.matching import match

seeded = settings(derandomize=True, deadline=None, database=None)
shapes = array_shapes(min_dims=2, max_dims=2, max_side=25)
label_draws = arrays(np.int64, shapes, elements=st.integers(-2, 4), fill=st.nothing())


def switched(draws, seed=0):
    rng = np.random.default_rng(seed)
    return np.array([rng.permutation(7)[draw] for draw in draws])


@seeded
@given(label_draws)
def test_rand_indices_match_scikit_learn(draws):
    a, b = draws[0], draws[-1]
    assert sdp.rand_index(a, b) == pytest.approx(rand_score(a, b))
    assert sdp.adjusted_rand_index(a.astype(str), b) == pytest.approx(adjusted_rand_score(a, b))


def test_rand_indices_do_not_overflow():
    a, b = np.random.default_rng(0).integers(2, size=(2, 200_000), dtype=np.int8)
    assert sdp.adjusted_rand_index(a, b) == pytest.approx(adjusted_rand_score(a, b))


@seeded
@given(label_draws)
def test_dahl_is_the_least_squares_draw_by_either_route(draws):
    matrices = (draws[:, :, None] == draws[:, None, :]).astype(float)
    distance = ((matrices - matrices.mean(axis=0)) ** 2).sum(axis=(1, 2))
    chosen = (draws == sdp.dahl(draws)).all(axis=1)
    assert distance[chosen][0] == pytest.approx(distance.min())
    codes, costs = partitions.canonical(draws), losses.cell_costs("binder", draws.shape[1])
    plain = np.abs(matrices[:, None] - matrices).sum(axis=(1, 2, 3)) / 2
    np.testing.assert_array_equal(losses._by_tables(codes, codes, costs, True), plain)
    np.testing.assert_array_equal(losses._binder_by_pairs(codes.T.copy()), plain)
    np.testing.assert_allclose(partitions.similarity(draws), matrices.mean(axis=0))


@seeded
@given(label_draws)
def test_matching_does_not_depend_on_labels(draws):
    draws = draws + 2
    partition, other = partitions.by_size(sdp.dahl(draws)), switched(draws)
    np.testing.assert_array_equal(partition, partitions.by_size(sdp.dahl(other)))
    assert (np.diff(np.bincount(partition)) <= 0).all()
    first, second = match(draws, partition), match(other, partition)
    np.testing.assert_array_equal(first.membership, second.membership)
    np.testing.assert_allclose(first.membership.sum(axis=1), 1)
    np.testing.assert_array_equal(
        draws[:, :, None] == first.component[:, None],
        other[:, :, None] == second.component[:, None],
    )


def test_a_merged_draw_gives_both_clusters_its_component():
    matching = match(np.array([[4, 4, 4, 1, 1], [2, 2, 2, 2, 2]]), np.array([0, 0, 0, 1, 1]))
    assert matching.component.tolist() == [[4, 1], [2, 2]]
    assert matching.presence.tolist() == [1, 0.5]
    assert matching.membership[-1].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sdp.rand_index([1, 2], [1]), "2 and 1 items"),
        (lambda: sdp.rand_index([1, np.nan], [1, 2]), "missing"),
        (lambda: sdp.dahl([1, 2, 3]), "draws × items"),
        (lambda: sdp.dahl([[1, np.nan]]), "missing"),
        (lambda: sdp.lpml([[0.0, np.nan]]), "NaN"),
    ],
)
def test_bad_arrays_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""Short versions of the shipped raw recipes, and the scores of a sort of one."""

from xbar_sort.io.datasets.recipes import load_recipe
from xbar_sort.io.datasets.simulation import simulate_as_read
from xbar_sort.spikes.scoring import score_paired


def raw_case(name, duration_s, seed=20, **settings):
    """The recording and the true spikes of a recipe, with some of its generator's settings changed."""
    recipe = load_recipe(name)
    table = "planted" if recipe.planted else "drifting"
    changed = {table: getattr(recipe, table).model_copy(update=settings), "duration_s": duration_s}
    return simulate_as_read(recipe.model_copy(update=changed), seed)


def paired_f1(truth, result):
    """Each true unit's F1 in %, against its partner among the learnt units."""
    return score_paired(truth, result.sorting, 0).units["f1"].to_numpy()

"""The checks of the exercises in tutorial.ipynb. This file holds some of the answers.

The notebook finds it in tests/, or in its own folder. Each `check_` function tries one answer on
inputs from a seeded generator, and its assertions say what is wrong.
"""

import traceback
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize, special, stats

import ers

notebook = {}  # The notebook replaces this with its own global names.
tests = {}  # for each exercise: its test, the number of trials, and the answers that it needs
passed = {}  # the answers that have passed
PARTS = ["accepts", "log_g", "draw", "m_step", "loss", "descend"]  # what the loop needs
Q_PARTS = ["log_q", "draw_q", *PARTS]  # ...and with a defensive component
USE_IMPROVED_Q = "Use `improved_q`. The loss of `improved` leaves out the Cauchy density."


def exercise(trials, needs=()):
    def register(test):
        tests[test.__name__.removeprefix("check_")] = test, trials, needs
        return test

    return register


@contextmanager
def replaced(**names):
    """Give some of the notebook's names other values, for a while."""
    before = {name: notebook[name] for name in names}
    notebook.update(names)
    try:
        yield
    finally:
        notebook.update(before)


def forbidden(advice):
    """A stand-in for a function that the answer must not call."""

    def call(*_):
        raise AssertionError(advice)

    return call


def is_ready(*names):
    """Whether these answers have passed, and have not been changed since. If not, say so."""
    for name in names:
        if name not in passed or passed[name] is not notebook[name]:
            print(f"Not yet. This needs your `{name}`. Pass that check first.")
            return False
    return True


def guarded(function):
    """The same function, but it fails the check if it changes an array that it is given."""

    def call(*arguments):
        arrays = [each for each in jax.tree.leaves(arguments) if isinstance(each, np.ndarray)]
        copies = [array.copy() for array in arrays]
        answer = function(*arguments)
        assert all(map(np.array_equal, arrays, copies)), (
            "It changed an array that it was given, and the caller may still need that array. "
            "Make a new one: write `a = a * b`, and not `a *= b`."
        )
        return answer

    return call


def check(*functions):
    """Check the answers in order, and stop at the first that is not right."""
    for function in functions:
        if getattr(function, "__name__", None) not in tests:
            print(f"Give `check` the function itself, under its own name: {', '.join(tests)}.")
            return
        if len(functions) > 1:
            print(f"{function.__name__}:", end=" ")
        if not passes(function):
            return


def passes(function):
    """Run an exercise's test on seeded inputs, and say what went wrong."""
    test, trials, needs = tests[function.__name__]
    passed.pop(function.__name__, None)
    if not is_ready(*needs):
        return False
    try:
        for seed in range(trials):
            np.random.seed(seed)
            with replaced(rng=np.random.default_rng([seed, 1])):
                test(guarded(function), np.random.default_rng(seed))
    except Exception as error:
        report(error)
        return False
    passed[function.__name__] = function
    print("Right.")
    return True


def report(error):
    """Print a check's own verdict, or else the traceback through the student's code."""
    frames = traceback.extract_tb(error.__traceback__)
    if isinstance(error, AssertionError) and frames[-1].filename == __file__:
        print("Not yet.", error)
        return
    theirs = [frame for frame in frames if frame.filename != __file__]
    theirs = [frame for frame in theirs if "site-packages" not in frame.filename] or theirs
    print("Traceback (most recent call last):")
    print("".join(traceback.format_list(theirs) + traceback.format_exception_only(error)))
    print("Not yet. Your code raised the error above.")


def expect_shape(what, got, shape):
    assert got is not None, f"The function returned None, and not the {what}."
    assert np.shape(got) == shape, f"The shape of the {what} is {np.shape(got)}, not {shape}."


def expect_close(what, got, wanted, rtol=1e-6, given="", mistakes=None):
    """`mistakes` maps a sentence about each likely mistake to the value that it would give."""
    expect_shape(what, got, np.shape(wanted))
    got, wanted = np.asarray(got, float), np.asarray(wanted, float)
    bad = ~np.isclose(got, wanted, rtol=rtol, atol=1e-7)
    for sentence, value in (mistakes or {}).items():
        if np.allclose(got, value, rtol=rtol, atol=1e-7, equal_nan=True):
            given = sentence
            break
    assert not bad.any(), f"The {what} is {got[bad][0]:.8g}, not {wanted[bad][0]:.8g}. {given}"


def expect_draws(x, n, cdf, what="draws"):
    expect_shape(what, x, (n,))
    x = np.asarray(x, float)
    assert len(np.unique(x)) == n, f"{n - len(np.unique(x))} of the {what} are repeats."
    u = cdf(x)
    assert np.all((u > 0) & (u < 1)), f"Some {what} lie where the density is zero, or nearly so."
    fit = stats.kstest(u, "uniform")
    share = np.mean(u <= fit.statistic_location)
    gap = f"{share:.1%} of the {what} lie below the true {fit.statistic_location:.1%} quantile."
    assert fit.pvalue > 1e-9, gap
    order = stats.pearsonr(u[:-1], u[1:])
    assert order.pvalue > 1e-9, f"Successive {what} have correlation {order.statistic:.2f}."


def mixture(*fields):
    return notebook["Mixture"](*fields)


def truncated_laws(g):
    ends = (g.low - g.means) / g.scales, (g.high - g.means) / g.scales
    return stats.truncnorm(*ends, g.means, g.scales)


def random_mixture(rng):
    count = rng.integers(1, 5)
    low, high = rng.choice([-np.inf, -1, 0.5]), rng.choice([1.5, 3, np.inf])
    means, scales = rng.uniform(-1, 3, count), rng.uniform(0.5, 2, count)
    return mixture(rng.dirichlet(np.ones(count)), means, scales, low, high)


def wrong_verdicts(log_f, log_g, log_bound, u):
    """A sentence about each likely mistake in the accept test, and the verdicts that it gives."""
    log_u, log_ratio = np.log(u), log_f - log_g
    log_chance = log_ratio - log_bound
    chance = np.exp(log_chance)
    return {
        "You compare u with a log. Take the log of u too.": u <= log_chance,
        "You compare log u with the ratio itself. Use the log of both.": log_u <= chance,
        "The inequality is the wrong way round.": log_u > log_chance,
        "g divides f, so subtract log_g.": log_u <= log_f + log_g - log_bound,
        "C divides f, so subtract log_bound.": log_u <= log_ratio + log_bound,
        "You left out log_g.": log_u <= log_f - log_bound,
        "You left out log_bound.": log_u <= log_ratio,
        "The ratio is upside down: f belongs on top.": log_u <= -log_chance,
        "Use the log_bound that you are given as C.": log_u <= log_ratio - log_ratio.max(),
        "The arguments are logs, and not f, g and C.": u <= log_f / (log_bound * log_g),
        "The log of C g is a sum, not a product.": log_u <= log_f - log_bound * log_g,
        "The log of a quotient is a difference.": log_u <= log_f / (log_bound + log_g),
    }


@exercise(trials=50)
def check_accepts(accepts, rng):
    u, chance = rng.random(200), rng.uniform(0, 2, 200)
    for shift, fault in [(0, ""), (5000, "overflows"), (-5000, "rounds to zero")]:
        log_g, log_bound = rng.normal(0, 3, 200), shift + rng.uniform(1.5, 3)
        log_f = log_bound + log_g + np.log(chance)
        answer = accepts(log_f, log_g, log_bound, u)
        expect_shape("verdicts", answer, (200,))
        answer = np.asarray(answer)
        assert np.isin(answer, [0, 1]).all(), (
            f"It returned numbers, such as {answer[~np.isin(answer, [0, 1])][0]:.3g}. "
            "Compare them with u, or their logs with log u, to get True or False."
        )
        errors = np.flatnonzero(answer != (u <= chance))
        if not errors.size:
            continue
        if not np.array_equal(answer, accepts(log_f, log_g, log_bound, u)):
            causes = ["Two calls gave different verdicts. Use the u that you are given."]
        elif shift:
            causes = [f"It is right until log f is near {shift}, where exp {fault}. Use logs."]
        else:
            mistakes = wrong_verdicts(log_f, log_g, log_bound, u)
            causes = [cause for cause in mistakes if np.array_equal(answer, mistakes[cause])]
        i = errors[0]
        right, wrong = ("accept", "rejects") if u[i] <= chance[i] else ("reject", "accepts")
        example = (
            f"With log_f = {log_f[i]:.2f}, log_g = {log_g[i]:.2f} and log_bound = "
            f"{log_bound:.2f}, f / (C g) is {chance[i]:.3f}. "
            f"So u = {u[i]:.3f} should {right} the candidate, but your test {wrong} it."
        )
        raise AssertionError("\n".join([*causes[:1], example]))
    assert answer.dtype == bool, "The verdicts are right, but are not booleans."


@exercise(trials=50)
def check_log_g(log_g, rng):
    g = random_mixture(rng)
    x = rng.uniform(max(g.low, -4), min(g.high, 6), 30)
    law = stats.norm(g.means, g.scales)
    uncut, masses = law.pdf(x[:, None]), law.cdf(g.high) - law.cdf(g.low)
    with_variances = truncated_laws(g._replace(scales=g.scales**2)).pdf(x[:, None])
    wrong_densities = {
        "Divide each component by its mass between the bounds.": uncut @ g.weights,
        "Divide each component by its own mass, not the whole mixture by one.": (
            uncut @ g.weights / (masses @ g.weights)
        ),
        "A component's mass needs both bounds.": uncut / law.cdf(g.high) @ g.weights,
        "The mass of a component needs both bounds.": uncut / law.sf(g.low) @ g.weights,
        "Multiply each component by its weight.": (uncut / masses).sum(axis=1),
        "Weight the components by `g.weights`, not equally.": (uncut / masses).mean(axis=1),
        "`stats.norm` takes standard deviations, not variances.": (
            stats.norm.pdf(x[:, None], g.means, g.scales**2) / masses @ g.weights
        ),
        "`scales` are standard deviations: do not square them.": with_variances @ g.weights,
    }
    exact = uncut / masses @ g.weights
    mistakes = {sentence: np.log(value) for sentence, value in wrong_densities.items()}
    mistakes["That is g. Return its log."] = exact
    given = f"g had {len(g.weights)} components on [{g.low}, {g.high}]."
    expect_close("log-density", log_g(x, g), np.log(exact), given=given, mistakes=mistakes)


@exercise(trials=20)
def check_draw(draw, rng):
    g = random_mixture(rng)
    x = draw(g, 20_000, rng)
    expect_shape("draws", x, (20_000,))
    at_bound = np.isclose(np.c_[x], [g.low, g.high], rtol=0, atol=1e-12).any()
    assert not at_bound, "Some draws are exactly on a bound. Do not clip: rescale u instead."
    assert g.low <= min(x) and max(x) <= g.high, (
        "Some draws are outside the bounds, or NaN. Take u between Φ at the two bounds, "
        "and standardise the bounds first."
    )
    cdfs = truncated_laws(g).cdf(np.c_[x])

    def fit(weights):
        return stats.kstest(cdfs @ weights / weights.sum(), "uniform")

    u = cdfs @ g.weights
    if fit(g.weights).pvalue > 1e-9:
        in_order = stats.pearsonr(u[:-1], u[1:]).pvalue < 1e-9
        assert not in_order, "Successive draws are correlated. Are they grouped by component?"
    else:
        count, law = len(g.weights), stats.norm(g.means, g.scales)
        redrawn = (
            "The components that lose most to the bounds get too few draws, as happens if you "
            "redraw the points that fall outside. Take u between Φ at the two bounds instead."
        )
        mistakes = [
            (redrawn, g.weights * (law.cdf(g.high) - law.cdf(g.low))),
            ("Pick the components by their weights.", np.ones(count)),
            *[("Each draw must pick its own component.", row) for row in np.eye(count)],
        ]
        sentence, weights = min(mistakes, key=lambda mistake: fit(mistake[1]).statistic)
        assert fit(weights).pvalue <= 1e-9, sentence
    expect_draws(x, 20_000, lambda x: u)
    fresh = not np.array_equal(draw(g, 9, rng), draw(g, 9, rng))
    assert fresh, "Two calls gave the same draws. Use the `rng` that you are given."


@exercise(trials=20)
def check_m_step(m_step, rng):
    x, v = rng.normal(3, 2, 12), rng.uniform(1, 9, 12)
    r = rng.dirichlet(np.ones(rng.integers(2, 5)), 12).T
    answer = m_step(x, v, r)
    assert answer is not None and len(answer) == 3, "It should return three arrays."

    def averages(values, masses):
        return np.average(values + 0 * r, axis=1, weights=masses)

    without_v = "Point i counts v_i r_ki for component k. Did you leave out v?"
    mistakes = {"Divide by their sum, so that they sum to 1.": r @ v, without_v: r.mean(axis=1)}
    given = "The weights come first, and they must sum to 1."
    expect_close("weight", answer[0], r @ v / v.sum(), given=given, mistakes=mistakes)
    means = averages(x, r * v)
    mistakes = {without_v: averages(x, r), "Divide the sum by N_k.": r @ (v * x)}
    expect_close("mean", answer[1], means, mistakes=mistakes)
    variances = averages((x - means[:, None]) ** 2, r * v)
    mistakes = {
        "That is the variance. Take its square root.": variances,
        "Measure from each component's own mean.": averages((x - x.mean()) ** 2, r * v) ** 0.5,
        without_v: averages((x - means[:, None]) ** 2, r) ** 0.5,
    }
    expect_close("standard deviation", answer[2], variances**0.5, mistakes=mistakes)


@exercise(trials=20)
def check_loss(loss, rng):
    alpha = rng.normal(0, 2, 9)
    weights = special.softmax(alpha)
    exact = weights @ alpha
    mistakes = {
        "That is the true maximum, which has a gradient at one point only.": alpha.max(),
        "That is log Σ exp(α), which is a different loss.": special.logsumexp(alpha),
        "That is the plain mean. Weight each α by its softmax.": alpha.mean(),
        "Divide the weights by their sum.": np.exp(alpha - alpha.max()) @ alpha,
        "Shift α inside exp only, or add the shift back.": exact - alpha.max(),
    }
    expect_close("loss", loss(jnp.asarray(alpha)), exact, mistakes=mistakes)
    for shift in (-5000, 5000):
        overflow = "exp overflowed or underflowed. Subtract the largest α inside it."
        answer = loss(jnp.asarray(alpha + shift))
        expect_close("loss", answer, exact + shift, rtol=1e-7, given=overflow)
    if reason := ers.why_untraceable(loss, alpha):
        advice = f"Its error was {reason}"
        if reason.startswith("TracerArrayConversionError"):
            advice = "Use jnp, not np or SciPy."
        elif reason.startswith(("TracerBoolConversionError", "ConcretizationTypeError")):
            advice = (
                "Python's own `max`, `if` and `float` need the numbers, which JAX does not have "
                "while it compiles. Use array functions, such as `jnp.max`."
            )
        raise AssertionError(f"The value is right, but JAX cannot compile it. {advice}")
    mistakes = {"The weights depend on α too. Do not stop their gradient.": weights}
    slope, given = weights * (1 + alpha - exact), "The value is right, but descent needs this too."
    for shift in (0, -5000, 5000):
        gradient = jax.grad(loss)(jnp.asarray(alpha + shift))
        expect_close("gradient", gradient, slope, given=given, mistakes=mistakes)


@exercise(trials=2)
def check_descend(descend, rng):
    centre, start, n_steps = rng.normal(size=3), rng.normal(size=3), int(rng.integers(5, 12))

    def objective(parameters):
        return jnp.cosh(parameters - centre).sum()

    def end_point(slope=lambda p: np.sinh(p - centre), remembers=True, sign=1):
        optimizer, p = optax.adabelief(0.1), start
        state = optimizer.init(p)
        for _ in range(n_steps):
            updates, new_state = optimizer.update(slope(p), state)
            p, state = p + sign * updates, new_state if remembers else state
        return p

    mistakes = {
        "The parameters did not move. Keep what `apply_updates` returns.": start,
        "Pass the optimiser's new state on to the next step.": end_point(remembers=False),
        "Take a new gradient at each step.": end_point(lambda p: np.sinh(start - centre)),
        "That went uphill. The updates already have their minus sign.": end_point(sign=-1),
    }
    answer = descend(objective, jnp.array(start), n_steps)
    given = f"Take exactly n_steps = {n_steps} steps of optax.adabelief(0.1)."
    expect_close("parameter", answer, end_point(), given=given, mistakes=mistakes)


class Referee:
    """This stands in for the functions that your loop calls, and checks each call as it comes."""

    # The names of the functions that the loop must use.
    draw_name, density_name, judge_name, improve_name = "draw", "log_g", "accepts", "improved"
    rule = "wait until the number of draws has grown by half"

    def __init__(self, g):
        self.g, self.log_bound, self.old_bound, self.last_try = g, -np.inf, -np.inf, ""
        self.x, self.values, self.draws, self.u, self.tries = [], [], [], [], []
        self.candidates, self.why_due = None, ""  # why a try is due, if it is

    def stand_ins(self):
        judge = getattr(self, self.judge_name)
        return {self.draw_name: self.draw, self.judge_name: judge, self.improve_name: self.improved}

    def follow(self, sampler, rng):
        """Run a loop for 3,000 draws, and check each of its steps."""
        with replaced(**self.stand_ins()):
            x = sampler(self.log_f, 3000, self.g, rng)
        assert x is not None, "The function returned None, and not the draws."
        assert len(self.draws) >= 3000, f"It returned before `{self.judge_name}` gave it n draws."
        assert np.array_equal(x, self.draws[:3000]), "Return just the first n draws, in order."

    def log_proposal(self, x, g):
        return passed[self.density_name](np.array(x), g)

    def log_f(self, x):
        assert len(self.x) < 50_000, "It has made 50,000 evaluations, and has not stopped."
        assert len(self.x) == len(self.u), (
            f"Evaluate each batch once, and decide it with `{self.judge_name}`."
        )
        assert np.array_equal(x, self.candidates), f"Draw each batch with `{self.draw_name}`."
        values = stats.norm.logpdf(x, 5, 0.5) - 40
        self.values += [*(values + self.lift(x, values))]
        self.x += [*x]
        return np.array(self.values[-len(x) :])

    def lift(self, x, values):
        """We add this to log f in one batch, to see whether Ĉ remembers that batch."""
        return {0: 0.2, 2500: 0.4}.get(len(self.x), 0)

    def draw(self, g, size, rng):
        assert not self.why_due, (
            f"At {len(self.draws)} draws it was due to try `{self.improve_name}`, and did not. "
            f"{self.why_due}"
        )
        assert np.array_equal(g.scales, self.g.scales), f"It drew from the wrong g. {self.last_try}"
        self.candidates = passed[self.draw_name](g, size, rng)
        return self.candidates.copy()

    def check_u(self, u):
        size = len(self.candidates)
        fresh = np.shape(u) == (size,) and len({*self.u, *u}) == len(self.u) + size
        assert fresh, "Each candidate needs a u of its own, or the draws are not independent."
        assert min(u) >= 0 and max(u) <= 1, (
            f"`{self.judge_name}` got values of u from {min(u):.2f} to {max(u):.2f}. "
            "Give it u itself, uniform on (0, 1), and not log u."
        )
        self.u += [*u]

    def accepts(self, log_f, log_g, log_bound, u):
        assert np.ndim(log_f) == 1, "Give `accepts` the whole batch."
        self.check_u(u)
        wanted, given = self.log_proposal(self.candidates, self.g), f"Use `{self.density_name}`."
        expect_close("proposal's log-density passed to `accepts`", log_g, wanted, given=given)
        highest = np.max(log_f - log_g)
        mistakes = {
            "That is for this batch alone. Ĉ is the highest ratio on the cache.": highest,
            "That is the old g's Ĉ. A new g needs its own.": max(self.old_bound, highest),
        }
        rule = self.last_try or "Ĉ is the highest ratio on the cache, and falls only for a new g."
        wanted = max(self.log_bound, highest)
        expect_close("log Ĉ", log_bound, wanted, given=rule, mistakes=mistakes)
        accepted = passed["accepts"](log_f, log_g, log_bound, u)
        self.end_round([*self.draws, *self.candidates[accepted]], highest)
        return accepted

    def end_round(self, draws, highest):
        self.draws, self.why_due = draws, self.reason_to_try(len(draws), highest)
        self.old_bound = self.log_bound = max(self.log_bound, highest)
        self.last_try = ""

    def reason_to_try(self, n_draws, highest):
        if not self.tries:
            return "The first try comes after the first batch."
        return "The number of draws had grown by half." if n_draws > 1.5 * self.tries[-1] else ""

    def improved(self, g, x, values):
        assert len(self.x) == len(self.u), (
            f"Decide each batch with `{self.judge_name}` before the next try."
        )
        assert len(x) == len(self.x), (
            f"Cache all {len(self.x)} points, rejected or not: not {len(x)}."
        )
        same = sorted(zip(x, values)) == sorted(zip(self.x, self.values))
        assert same, f"`{self.improve_name}` needs each cached point with its own log f."
        before = self.tries[-1] if self.tries else 0
        assert self.why_due or len(self.draws) >= 1.5 * before, (
            f"It called `{self.improve_name}` at {before} draws, and again at {len(self.draws)}. "
            f"That is too soon: {self.rule}."
        )
        self.why_due = ""
        self.tries.append(len(self.draws))
        scale = [2.5, 9, 2, 0.2, 1.5, 1.2, 1][len(self.tries) % 7 - 1]
        new = g._replace(scales=np.array([scale]))
        highest = np.max(self.values - self.log_proposal(self.x, new))
        self.last_try = "The last try gave a worse g, so it should have kept the old g and Ĉ."
        if highest <= self.log_bound:
            self.g, self.log_bound = new, highest
            self.last_try = (
                "The last try gave a better g, with its highest ratio on the cache as Ĉ. "
                f"Find that ratio with `{self.density_name}`."
            )
        return new


class DefenceReferee(Referee):
    """The referee of a loop that draws from q, and has line 9 of Algorithm 1."""

    draw_name, density_name, improve_name = "draw_q", "log_q", "improved_q"
    rule = "wait until a batch raises Ĉ, or the number of draws has grown by half"
    has_lifted = False

    def stand_ins(self):
        return {**super().stand_ins(), "improved": forbidden(USE_IMPROVED_Q)}

    def lift(self, x, values):
        """If the draws cannot grow by half in this batch, raise Ĉ, so that only line 9 applies."""
        if self.tries and len(self.draws) + len(x) < 1.5 * self.tries[-1] and not self.has_lifted:
            self.has_lifted = True
            return self.log_bound + 0.1 - np.max(values - self.log_proposal(x, self.g))
        return super().lift(x, values)

    def reason_to_try(self, n_draws, highest):
        if highest > self.log_bound:
            return "The batch had raised Ĉ. Compare with Ĉ before you update it."
        return super().reason_to_try(n_draws, highest)


class TakeBackReferee(DefenceReferee):
    """The referee of a loop that also takes draws back."""

    judge_name = "take_back"

    def __init__(self, g):
        super().__init__(g)
        self.rounds = []
        self.rule += ". Also, replace the draws by what `take_back` returns, and do not add to them"

    def take_back(self, rounds):
        assert all(len(each) == 4 for each in rounds), "Each round is a tuple (g, x, values, u)."
        assert len(rounds) == len(self.rounds) + 1 and len(self.x) > len(self.u), (
            "Call `take_back` once after each batch, with a list of all the rounds so far."
        )
        u = rounds[-1][3]
        self.check_u(u)
        values = np.array(self.values[-len(u) :])
        self.rounds.append((self.g, self.candidates, values, np.array(u)))
        for given, wanted in zip(rounds, self.rounds):
            for name, one, other in zip(["g", "x", "values", "u"], given, wanted):
                same = all(map(np.array_equal, jax.tree.leaves(one), jax.tree.leaves(other)))
                assert same, f"Each tuple (g, x, values, u) must keep its own batch's `{name}`."
        draws = passed["take_back"](self.rounds)
        self.end_round([*draws], np.max(values - self.log_proposal(self.candidates, self.g)))
        return draws


def counted(log_f, most, complaint):
    """The same log f, and a list of the sizes of its calls. Over `most` values fail the check."""
    sizes = []

    def call(x):
        sizes.append(np.size(x))
        assert sum(sizes) <= most, complaint.format(total=sum(sizes))
        return log_f(np.asarray(x))

    return call, sizes


def run_counted(sampler, log_f, n, g, rng):
    """Run a sampler. Return its draws, and the run's rate."""
    complaint = "It accepts almost nothing. Is the first g far too wide?"
    log_f, sizes = counted(log_f, 50 * n - 1, complaint)
    draws = sampler(log_f, n, g, rng)
    return draws, n / sum(sizes)


def run_with(improve, log_f, n, g, rng):
    """`run_counted` on your sampler, with improve(g, x, values, proposals) as its `improved`."""
    proposals = []

    def draw(g, size, rng):
        proposals.append(g)
        return passed["draw"](g, size, rng)

    with replaced(draw=draw, improved=lambda g, x, values: improve(g, x, values, proposals)):
        return run_counted(passed["sampler"], log_f, n, g, rng)


@exercise(trials=1, needs=PARTS)
def check_sampler(sampler, rng):
    first = mixture([1], [5], [3.3], 0, 10)
    Referee(first).follow(sampler, rng)
    law = stats.beta(2, 5, scale=10)
    x, rate = run_counted(sampler, lambda x: law.logpdf(x) - 3000, 10_000, first, rng)
    print(f"Your run's rate was {rate:.0%}.")
    expect_draws(x, 10_000, law.cdf)


@exercise(trials=2, needs=["sampler", *PARTS])
def check_peakiness_draws(peakiness_draws, rng):
    a, calls = int(rng.integers(2, 21)), []

    def cdf(x):
        return 1 - (1 + x) ** (1.0 - a) * special.expn(a, 1 + x) / special.expn(a, 1)

    def watched(log_f, n, g, rng):
        x = np.linspace(1e-6, optimize.brentq(lambda x: cdf(x) - 0.9999, 0, 20), 100)
        log_target = -x - a * np.log1p(x)
        assert np.shape(log_f(x)) == x.shape, "Your log f must map shape (m,) to (m,)."
        assert np.ptp(log_f(x) - log_target) < 1e-6, f"That is not the target's log f for a = {a}."
        assert (g.low, g.high) == (0, np.inf), "The target lives on [0, ∞), and so must g."
        assert all(np.shape(each) == (np.size(g.weights),) for each in g[:3]), (
            "The weights, means and scales of g must be lists or arrays, all of the same length."
        )
        log_ratio = log_target - passed["log_g"](x, g)
        excess = np.exp(log_ratio[cdf(x) > 0.9].max() - log_ratio[cdf(x) < 0.9].max())
        assert excess <= 1, (
            f"g is too narrow for a = {a}: f / g is {excess:.3g} times higher far out."
        )
        draws, rate = run_counted(passed["sampler"], log_f, n, g, rng)
        print(f"Your run's rate was {rate:.0%}, with a = {a}.")
        calls.append(draws)
        return draws

    with replaced(sampler=watched):
        x = peakiness_draws(a, 10_000, rng)
    assert calls and np.array_equal(x, calls[-1]), "Return the draws that your `sampler` makes."
    expect_draws(x, 10_000, cdf)


def typical_draws(weights, means, scales, rng):
    """4,000 evenly spaced quantiles of a mixture, in random order. No fair test rejects them."""
    x = np.linspace(-20, 20, 40_001)
    cdf = stats.norm.cdf(x[:, None], means, scales) @ weights
    return rng.permutation(np.interp((np.arange(4000) + 0.5) / 4000, cdf, x))


def verdict_on(looks_wrong, log_f, draws):
    log_f, _ = counted(log_f, 10_000, "It asked for {total:,} values of log f, over 10,000.")
    answer = looks_wrong(log_f, draws)
    expect_shape("verdict", answer, ())
    assert np.asarray(answer).dtype == bool, f"Return True or False, and not {answer}."
    return answer


@exercise(trials=4)
def check_looks_wrong(looks_wrong, rng):
    means = rng.uniform(-5, 5) + rng.choice([-1, 1]) * rng.uniform(5, 10) * np.array([-1, 0, 1])
    scales = rng.uniform(0.2, 0.8, 3)
    cases = [  # The shares of three modes in f and in the draws, and advice for a wrong verdict.
        ([1, 0, 0], [1, 0, 0], ""),
        ([0.7, 0.3, 0], [1, 0, 0], "Evaluate f away from the draws too."),
        ([0.7, 0.3, 0], [0.7, 0.3, 0], ""),
        ([0.7, 0.3, 0], [0.85, 0.15, 0], "Compare the shares too."),
        ([0.35, 0.3, 0.35], [0.5, 0, 0.5], "It lies between two others, so the mean is right."),
    ]
    for weights, shares, advice in cases:

        def log_f(x, weights=weights):
            components = stats.norm.logpdf(x[..., None], means, scales)
            return special.logsumexp(components, b=weights, axis=-1) - 80

        said_wrong = verdict_on(looks_wrong, log_f, typical_draws(shares, means, scales, rng))
        assert not said_wrong or shares != weights, (
            f"It returned True for right draws from {'two modes' if shares[1] else 'one mode'}. "
            "Remember that f is not normalised. If you have, allow for the error of your own "
            "method: a CDF from a coarse grid is too rough, so use more points."
        )
        assert said_wrong or shares == weights, (
            f"It returned False, but a mode at {means[1]:.1f} has {weights[1]:.0%} of the mass "
            f"and {shares[1]:.0%} of the draws. {advice}"
        )


def unbounded_mixture(rng):
    return random_mixture(rng)._replace(low=-np.inf, high=np.inf)


@exercise(trials=20, needs=["log_g"])
def check_log_q(log_q, rng):
    g, x = unbounded_mixture(rng), np.append(rng.normal(1, 3, 30), 1e4)
    log_g, log_h = passed["log_g"](x, g), notebook["cauchy"].logpdf(x)
    g_of_x, h_of_x = np.exp(log_g), np.exp(log_h)
    mistakes = {
        "That is q. Return its log.": 0.98 * g_of_x + 0.02 * h_of_x,
        "Mix the densities, and not their logs.": 0.98 * log_g + 0.02 * log_h,
        "Multiply g by 0.98, so that q is a density.": np.log(g_of_x + 0.02 * h_of_x),
        "Weight g by 0.98, and h by 0.02.": np.log(g_of_x + h_of_x),
        "The weight 0.02 belongs to h.": np.log(0.02 * g_of_x + 0.98 * h_of_x),
        "Use `cauchy`, which has the scale 10.": np.log(0.98 * g_of_x + 0.02 * stats.cauchy.pdf(x)),
    }
    wanted = np.log(0.98 * g_of_x + 0.02 * h_of_x)
    expect_close("log-density", log_q(x, g), wanted, mistakes=mistakes)


@exercise(trials=2, needs=["draw"])
def check_draw_q(draw_q, rng):
    g, cauchy = unbounded_mixture(rng), notebook["cauchy"]
    x = draw_q(g, 100_000, rng)
    expect_shape("draws", x, (100_000,))
    # g has no mass this far out, so these draws are from h.
    far, chance = np.flatnonzero(abs(x) > 20), 0.02 * 2 * cauchy.sf(20)
    assert stats.binomtest(len(far), 100_000, chance).pvalue > 1e-9, (
        f"{len(far)} of 100,000 draws are beyond ±20, and about {100_000 * chance:.0f} should be. "
        "Each draw comes from `cauchy` with chance 0.02."
    )
    assert stats.kstest(far / 100_000, "uniform").pvalue > 1e-9, (
        "The draws from h are grouped together. Each draw must choose between g and h for itself."
    )
    g_cdf = stats.norm.cdf(x[:, None], g.means, g.scales) @ g.weights
    expect_draws(x, 100_000, lambda x: 0.98 * g_cdf + 0.02 * cauchy.cdf(x))
    twins = [draw_q(g, 1000, np.random.default_rng(0)) for _ in range(2)]
    assert np.array_equal(*twins), "Take every random number from the `rng` that you are given."
    small = np.concatenate([draw_q(g, 10, rng) for _ in range(600)])
    assert np.any(abs(small) > 20), (
        "Batches of ten never have a draw from h. Each draw must choose between g and h for itself."
    )


@exercise(trials=1, needs=Q_PARTS)
def check_sampler_with_defence(sampler, rng):
    DefenceReferee(mixture([1], [5], [3.3])).follow(sampler, rng)


@exercise(trials=5, needs=Q_PARTS)
def check_take_back(take_back, rng):
    # The wide proposals find ratios that the narrow ones, before and after them, do not see.
    proposals = [mixture([1], [rng.normal(0, 0.1)], [scale]) for scale in (0.5, 2, 1.2, 0.6)]
    x = [rng.normal(g.means, g.scales, 200) for g in proposals]
    values, u = stats.norm.logpdf(x) - 40, rng.random((4, 200))
    # ratios[i, j] has the log-ratios at the points of round j, under the q of round i.
    ratios = np.array([[passed["log_q"](each, g) for each in x] for g in proposals])
    ratios = values - ratios
    own, highest = np.einsum("iim->im", ratios), ratios.max(axis=2)

    def draws_under(bounds):
        return np.array(x)[np.log(u) <= own - np.reshape(bounds, (-1, 1))]

    rounds = list(zip(proposals, x, values, u))
    answer, wanted = take_back(rounds), draws_under(highest.max(axis=1))
    assert answer is not None, "The function returned None, and not the draws."
    assert not isinstance(answer, list), "Join the rounds' draws into one array."
    if np.array_equal(answer, wanted):
        return
    assert np.array_equal(answer, take_back(rounds)), (
        "Two calls gave different draws. Judge each candidate with the u that it already has."
    )
    earlier_only = np.where(np.tri(4), highest, -np.inf).max(axis=1)
    later_only = np.where(np.tri(4).T, highest, -np.inf).max(axis=1)
    mistakes = {
        "Each bound covers only its own round. It must cover all the points.": own.max(axis=1),
        "Each bound must cover the points of later rounds too.": earlier_only,
        "Each bound must cover the points of earlier rounds too.": later_only,
        "That is one bound for all the rounds. Each g needs its own.": own.max(),
        "That is the last g's bound. Each g needs its own.": highest[-1].max(),
    }
    causes = [each for each in mistakes if np.array_equal(answer, draws_under(mistakes[each]))]
    advice = "Use `log_q` for the bound and for the accept test, and keep the order of the draws."
    raise AssertionError(
        f"It kept {np.size(answer)} draws, and should keep {len(wanted)}. {[*causes, advice][0]}"
    )


@exercise(trials=1, needs=["take_back", *Q_PARTS])
def check_sampler_with_take_back(sampler, rng):
    TakeBackReferee(mixture([1], [5], [3.3])).follow(sampler, rng)


@exercise(trials=1, needs=["sampler_with_take_back", "take_back", *Q_PARTS])
def check_sampler_with_scouts(sampler, rng):
    first, fitted, draws = mixture([1], [3], [0.5]), mixture([1], [0], [4]), rng.random(3000)
    evaluated, calls = [], []

    def log_f(x):
        evaluated.extend(x)
        return -abs(x)

    def improved_q(g, x, values):
        assert np.shape(x) == (200,), f"Give `improved_q` 200 scouts, and not {np.size(x)}."
        fit = stats.kstest(x, notebook["cauchy"].cdf)
        assert fit.pvalue > 1e-9, (
            "Draw every scout from `cauchy`, whose scale is 10, and none from g."
        )
        expect_close("value passed to `improved_q`", values, -abs(x), given="It needs log f.")
        calls.append("improved_q")
        return fitted

    def loop(log_f, n, g, rng):
        assert calls, "Give the scouts to `improved_q` before the loop starts."
        assert g is fitted, "Start the loop from the g that `improved_q` returns."
        calls.append("loop")
        return draws[:n]

    use_loop = "Make the draws with your `sampler_with_take_back`."
    state = rng.bit_generator.state
    with (
        replaced(improved_q=improved_q, improved=forbidden(USE_IMPROVED_Q)),
        replaced(sampler=forbidden(use_loop), sampler_with_defence=forbidden(use_loop)),
        replaced(sampler_with_take_back=loop),
    ):
        x = sampler(log_f, 3000, first, rng)
    assert x is not None, "The function returned None, and not the draws."
    assert "loop" in calls, use_loop
    assert np.array_equal(x, draws), "Return the n draws of the loop, and no scouts."
    assert len(evaluated) == 200, f"Evaluate f once at each scout: not {len(evaluated)} times."
    assert rng.bit_generator.state != state, "Draw the scouts with the `rng` that you are given."

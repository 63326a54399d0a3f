"""One small epidemic model, which can be given any of the features in the table of capabilities.

It is an SIR model with births and deaths, at R0 = 2.27. Each feature changes its course by several percent
at least, so an operation that ignores one disagrees with `reference.py`. That has no noise: it is the model
with each noise at its mean.
"""

from dataclasses import dataclass, field
from functools import cached_property

import compartc
from capabilities.reference import END, MOBILITY, NEUTRAL, POLICY, STEP, VALUES, Reference
from compartc.model.capabilities import Feature

PARAMETERS = {
    Feature.DELAY: ["lag"],
    Feature.FIXED_STAY: ["stay"],
    Feature.OUTPUT_DELAY: ["reporting_lag"],
    Feature.REPORTING_DELAY: ["reporting_mean"],
    Feature.THRESHOLD: ["cap", "treatment"],
    Feature.CUMULATIVE: ["alarm"],
    Feature.TIME: ["amplitude"],
    Feature.TIMED_CHANGE: ["masks"],
    Feature.PULSE: ["coverage"],
    Feature.WHEN: ["strictness"],
    Feature.NOISE: ["drift_sd"],
    Feature.WHITE_NOISE: ["shock_sd"],
    Feature.GAMMA_NOISE: ["burst_sd"],
}

NOISES = {
    Feature.NOISE: "noise drift ~ ou(drift_sd, 5)",
    Feature.WHITE_NOISE: "noise shock[a in age] ~ white(shock_sd)",
    Feature.GAMMA_NOISE: "noise burst ~ gamma(burst_sd)",
}

FACTORS_OF_CONTACT = {
    Feature.TIME: " * (1 + amplitude * cos(2 * pi * t / 20))",
    Feature.INPUT: " * mobility",
    Feature.SCHEDULE: " * policy",
    Feature.WHEN: " * lockdown",
    Feature.NOISE: " * exp(drift)",
    Feature.CUMULATIVE: " / (1 + alarm * cumulative(infection) / N)",
}


@dataclass(frozen=True)
class Case:
    """The model with some features.

    Attributes:
        features: What the model has.
        neutral: Whether the features are written, but with values at which they do nothing. Discrete time has
            no such values.
        births: Whether there are births and deaths. Without them the population is closed.
        values: Defaults in the place of those in `VALUES`. A larger `N` scales all counts in proportion.
        more: Further statements, such as claims.
    """

    features: frozenset
    neutral: bool = False
    births: bool = True
    values: dict = field(default_factory=dict)
    more: str = ""

    def has(self, *features):
        """Return whether the model has any of these features."""
        return any(feature in self.features for feature in features)

    def total(self, name):
        """Return the formula for a compartment's total over the strata."""
        return f"sum({name})" if self.has(Feature.STRATA) else name

    @cached_property
    def defaults(self):
        return VALUES | (NEUTRAL if self.neutral else {}) | self.values

    @property
    def arguments(self):
        """What each method of `Model` must be given, which is the schedule if there is one."""
        return {"schedule": self._table("policy", POLICY)} if self.has(Feature.SCHEDULE) else {}

    def write(self, folder):
        """Write `model.comp`, and `mobility.csv` and `policy.csv` if needed. Return the spec's path."""
        for feature, name, rows in (
            (Feature.INPUT, "mobility", MOBILITY),
            (Feature.SCHEDULE, "policy", POLICY),
        ):
            if self.has(feature):
                table = self._table(name, rows)
                lines = [f"{t},{value}\n" for t, value in zip(table["t"], table[name], strict=True)]
                (folder / f"{name}.csv").write_text(f"t,{name}\n" + "".join(lines))
        (folder / "model.comp").write_text(self.text)
        return folder / "model.comp"

    def model(self, folder):
        return compartc.load(self.write(folder))

    def reference(self, **values):
        """Return the hand-written counterpart. That of a neutral case lacks the features altogether."""
        features = {feature.name for feature in self.features}
        if self.neutral:
            features &= {"DISCRETE"}
        return Reference(features, self.defaults | ({} if self.births else {"mu": 0}) | values)

    @property
    def text(self):
        dynamics = self._equations() if self.has(Feature.EQUATIONS) else self._flows()
        lines = [
            *self._declarations(),
            *self._lets(),
            *dynamics,
            *self._events(),
            *self._outputs(),
            self.more,
        ]
        text = "\n".join(lines) + "\n"
        if self.has(Feature.STRATA):
            return text
        return text.replace("size[a]", "N").replace("[a in age]", "").replace("[a]", "")

    def _table(self, name, rows):
        return {"t": list(rows), name: [1.0 if self.neutral else value for value in rows.values()]}

    def _declarations(self):
        yield f"time 0 to {END} step {STEP} discrete" if self.has(Feature.DISCRETE) else f"time 0 to {END}"
        names = ["N", "beta", "gamma", *(["mu"] if self.births else [])]
        for feature, own in PARAMETERS.items():
            if self.has(feature):
                names += own
        yield "param " + ", ".join(f"{name} = {self.defaults[name]}" for name in names)
        yield f"param u = {self.defaults['u']} in [0, 0.9]"
        if self.has(Feature.STRATA):
            yield "index age = young, old"
            yield f"param share[age] = {self.defaults['share']}, mixing[age, age] = {self.defaults['mixing']}"
            yield "param size[a in age] = share[a] * N"
        latent = "E[a in age], " if self.has(Feature.FIXED_STAY) else ""
        susceptible, infected = "S[a in age] = size[a] - size[a] / 50", "I[a in age] = size[a] / 50"
        yield f"compartments {susceptible}, {latent}{infected}, R[a in age]"
        if self.has(Feature.INPUT):
            yield 'input mobility = read("mobility.csv", "mobility") linear'
        if self.has(Feature.SCHEDULE):
            yield "param policy = 1"
        if self.has(Feature.WHEN):
            yield "param lockdown = 1"
        yield from (statement for feature, statement in NOISES.items() if self.has(feature))

    @property
    def _recovery(self):
        """The rate of recovery. White and gamma noise act here, where no delay reads them."""
        rate = "gamma * burst" if self.has(Feature.GAMMA_NOISE) else "gamma"
        return f"({rate} + shock[a])" if self.has(Feature.WHITE_NOISE) else rate

    def _lets(self):
        factors = [factor for feature, factor in FACTORS_OF_CONTACT.items() if self.has(feature)]
        yield "let contact = beta * (1 - u)" + "".join(factors)
        pressure = "delay(contact * I[a], lag)" if self.has(Feature.DELAY) else "contact * I[a]"
        yield f"let pressure[a in age] = {pressure} / size[a]"
        force = "sum(mixing[a, b] * pressure[b] for b in age)" if self.has(Feature.STRATA) else "pressure"
        yield f"let infections[a in age] = S[a] * {force}"
        if self.has(Feature.FIXED_STAY):
            survival = ""
            if self.births and self.has(Feature.DISCRETE):
                survival = f"(1 - mu * {STEP})^(stay / {STEP}) * "
            elif self.births:
                survival = "exp(-mu * stay) * "
            yield f"let onsets[a in age] = {survival}delay(infections[a], stay, 0)"
        if self.has(Feature.THRESHOLD):
            yield "let treated[a in age] = if I[a] > cap * size[a] then treatment * I[a] else 0"

    def _flows(self):
        if self.has(Feature.FIXED_STAY):
            yield "S[a] -> E[a] : infections[a] as infection"
            yield "E[a] -> I[a] : onsets[a]"
        else:
            yield "S[a] -> I[a] : infections[a] as infection"
        yield f"I[a] -> R[a] @ {self._recovery}"
        if self.has(Feature.THRESHOLD):
            yield "I[a] -> R[a] : treated[a]"
        if self.births:
            yield "-> S[a] : mu * size[a]"
            for name in "SEIR" if self.has(Feature.FIXED_STAY) else "SIR":
                yield f"{name}[a] -> @ mu"

    def _equations(self):
        terms = {"S": "-infections[a]"}
        if self.has(Feature.FIXED_STAY):
            terms["E"] = "(infections[a] as infection) - onsets[a]"
            terms["I"] = f"onsets[a] - {self._recovery} * I[a]"
        else:
            terms["I"] = f"(infections[a] as infection) - {self._recovery} * I[a]"
        terms["R"] = f"{self._recovery} * I[a]"
        if self.has(Feature.THRESHOLD):
            terms["I"] += " - treated[a]"
            terms["R"] += " + treated[a]"
        if self.births:
            terms["S"] += " + mu * size[a]"
            for name in terms:
                terms[name] += f" - mu * {name}[a]"
        return [f"d{name}[a]/dt = {change}" for name, change in terms.items()]

    def _events(self):
        if self.has(Feature.TIMED_CHANGE):
            yield "at 12: beta = masks * beta"
        if self.has(Feature.PULSE):
            yield "at 5 every 10: S[a] -> R[a] : coverage * S[a]"
        if self.has(Feature.WHEN):
            yield f"when {self.total('R')} > 0.15 * N: lockdown = 1 - strictness"

    def _outputs(self):
        cases, known = "incidence(infection)", self.total("I")
        if self.has(Feature.OUTPUT_DELAY):
            cases, known = f"delay({cases}, reporting_lag)", f"delay({known}, reporting_lag)"
        if self.has(Feature.REPORTING_DELAY):
            cases = f"delay({cases}, gamma(mean=reporting_mean, sd=2))"
        yield f"output cases = {cases}"
        yield f"output known = {known}"


def build(features, **options):
    return Case(frozenset(features), **options)

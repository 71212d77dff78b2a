"""The distance to tipping, as a finding of the audit and as a function of its own."""

from collections.abc import Iterable
from dataclasses import replace

from mpec.arrays import Floats
from mpec.audit.findings import Audit, Finding, caution, not_checked
from mpec.equilibrium import residuals
from mpec.equilibrium.linearisation import SINGULAR_CONDITION, local_properties
from mpec.equilibrium.model import Model
from mpec.equilibrium.names import spread
from mpec.equilibrium.system import System, require_few_parameters
from mpec.equilibrium.tipping import Search, Tipping, nearest_tipping
from mpec.errors import InputError, ModelError, counted
from mpec.solvers.linear import sharing_cores

TIPPING = "tipping"
# A result should survive a usual experiment, or a usual error in an estimate. A constant that the
# model fixes is often an exponent, for which that is far: it need only survive being rounded.
NEAR, NEAR_IF_FIXED = 0.1, 0.02
# Beyond so many entries of the Jacobian and the tangents, unknowns, or pairs, whose kinks are
# crossed one by one, a search takes far longer than the rest of an audit.
MOST_ENTRIES, MOST_UNKNOWNS, MOST_PAIRS = 6_000_000, 5000, 500


def distance_to_tipping(
    model: Model, parameters: str | Iterable[str] | None = None, *, within: float = 0.1
) -> Tipping | None:
    """The smallest change in one parameter that tips the equilibrium; None if none is found.

    Args:
        model: One that holds a stable equilibrium, as after `solve`. Its values stay as they are.
        parameters: Names of members or of families, each to be followed both ways. By default, all
            the model's are screened and the likeliest followed, as in the audit.
        within: The largest change to try, as a share of a parameter's size.

    Raises `ModelError` if nothing is found, and a part of the search could not be made.
    """
    if not 0 < within < float("inf"):
        raise InputError(f"`within` is {within}. Give a positive share, such as 0.1 for 10%.")
    if not getattr(model, "parameters", None):
        raise ModelError("The model has no parameters. Mark them with mpec.Model(m, parameters=).")
    names = [parameters] if isinstance(parameters, str) else parameters
    if names is not None:
        names = spread(dict.fromkeys(names, True), model.parameters, "parameter")
    system = System(model)
    system.require_square()
    count = len(model.parameters if names is None else list(names))
    require_few_parameters(system, "the distance to tipping", count, "Name those to be moved.")
    point = system.present_point()
    if not residuals.imposed(system.piece_at(point), point)["passed"].all():
        raise ModelError("The model's values are no equilibrium. Solve it first.")
    condition, stability = local_properties(system.held(), point)
    if not condition > SINGULAR_CONDITION or (stability and not stability.stable):
        raise ModelError("The equilibrium has tipped already: it is unstable, or not isolated.")
    with sharing_cores():
        search = nearest_tipping(system, point, within, names)
    if search.gaps and not search.nearest:
        raise ModelError(f"No tipping was found, but the search is not complete. {search.gaps[0]}")
    return search.nearest


def with_distance_to_tipping(audit: Audit, system: System, point: Floats) -> Audit:
    """The quick `audit` of a square system, with a finding on tipping if that has a meaning.

    It has none without parameters, or unless the equilibrium is isolated, and stable if it moves.
    """
    held, count = system.held(), len(system.model.parameters)
    verdicts = {finding.name: finding.passed for finding in audit.findings}
    is_sound = verdicts.get("local uniqueness") and verdicts["bounds"] is not False
    if not (is_sound and count and len(held.unknowns)) or verdicts.get("stability") is False:
        return audit
    if held.motion and verdicts.get("inversion", True) is None:
        return audit.adding(*not_checked("what is backed out is not declared", TIPPING))
    entries = held.rows.kernel.structure.filled + len(held.unknowns) * (count + len(held.states))
    if entries > MOST_ENTRIES or len(held.unknowns) > MOST_UNKNOWNS or len(held.pairs) > MOST_PAIRS:
        reason = "the model is too large for an audit to wait. Call mpec.distance_to_tipping"
        return audit.adding(*not_checked(reason, TIPPING))
    marked = system.model.parameters.items()
    fixed = [name for name, x in marked if getattr(x, "fixed", False) and name not in system.free]
    narrower = dict.fromkeys(fixed if len(fixed) < count else (), NEAR_IF_FIXED)
    try:
        with sharing_cores():
            search = nearest_tipping(system, point, NEAR, narrower=narrower)
    except ModelError as refusal:  # It is of other values, and says nothing against these.
        reason = f"the parameters cannot be moved. {refusal}".removesuffix(".")
        return audit.adding(*not_checked(reason, TIPPING))
    if not (search.screened or search.gaps):
        return audit
    return replace(
        audit.adding(_finding(search, bool(held.motion), bool(narrower))), tipping=search.nearest
    )


def _finding(search: Search, has_motion: bool, has_fixed: bool) -> Finding:
    nearest, screened, followed, gaps = search
    effort = f"{counted(screened, 'parameter')} screened, {counted(followed, 'path')} followed"
    if nearest:
        advice = "Results may change abruptly with the parameters, and experiments may jump."
        more = [f"It is the nearest that was found ({effort}).", *gaps]
        return caution(TIPPING, f"{nearest} {advice}", more)
    event = "fold or loss of stability" if has_motion else "fold"
    limits = f"{NEAR:.0%} in one parameter" + (
        f", or {NEAR_IF_FIXED:.0%} in a fixed one" if has_fixed else ""
    )
    detail = f"No {event} was found for a change of up to {limits} ({effort})."
    return Finding(TIPPING, None if gaps else True, " ".join([detail, *gaps[:1]]), tuple(gaps[1:]))

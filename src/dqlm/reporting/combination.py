"""A combination in a few sentences, three pictures and two tables."""

from dqlm.combining.result import Combination, ranking, replay_of
from dqlm.files.writer import with_text_times
from dqlm.reporting.page import Page, PageTable, Section, picture
from dqlm.reporting.words import amount, compared, share, tabled_levels
from dqlm.series.wording import counted, listed, percent

_MOST_ROWS = 400


def combination_page(result: Combination, title: str | None = None) -> Page:
    sections = [
        Section("In brief", _findings(result), warnings=result.warnings),
        _forecasts(result),
        _models(result),
    ]
    return Page(title or "Combined forecasts", replay_of(result).describe(), sections)


def _findings(result: Combination) -> dict[str, str]:
    first, *models = ranking(result).to_dict("records")
    if not first["forecasts"]:
        return {"Accuracy": "No forecast has an outcome yet, so the models count alike."}
    # One lucky week does not make the best model.
    regulars = [each for each in models if 2 * each["forecasts"] >= first["forecasts"]] or models
    best = regulars[0]
    who = (
        f"{best['model']}, the best model in hindsight" if models[1:] else "the forecasts as given"
    )
    count = counted(best["forecasts"], "forecast")
    relation = compared(1.0, best["relative"]) if best["relative"] > 0 else "no lower than"
    found = {"Accuracy": f"Over {count}, the combination's loss was {relation} that of {who}."}
    if len(levels := result.quantiles) > 1:
        found["Calibration"] = (
            f"{share(first['coverage'])} of the values fell between its {percent(levels[0])} and "
            f"{percent(levels[-1])} quantiles, where {share(levels[-1] - levels[0])} should."
        )
    if models[1:]:
        heaviest = sorted(models, key=lambda each: -each["weight"])[:3]
        names = listed(f"{each['model']} ({share(each['weight'])})" for each in heaviest)
        found["Weights"] = f"The latest forecasts trust most: {names}."
    return found


def _forecasts(result: Combination) -> Section:
    name = replay_of(result).largest_id
    drawn = picture(
        lambda ax: result.plot(ax=ax),
        "The combined forecasts' ranges through time, with the observed values.",
        f"{f'The series is {name}, the largest. ' * bool(name)}Each forecast was combined from the "
        "values up to its origin, so it is what would have been said at the time.",
    )
    frame = result.to_frame(latest=True)
    levels = [*tabled_levels(result.quantiles)]
    keys = [key for key in ("id", "time") if key in frame]
    wide = frame.pivot(index=keys, columns="quantile", values="value")[levels]
    labels = with_text_times(wide.index.to_frame(index=False)).astype(str).to_numpy()
    rows = [
        (*own, *map(amount, values))
        for own, values in zip(labels[:_MOST_ROWS], wide.to_numpy(), strict=False)
    ]
    caption = "The latest forecasts" + f", the first {_MOST_ROWS}" * (len(wide) > _MOST_ROWS)
    table = PageTable(caption, [*map(str.capitalize, keys), *map(percent, levels)], rows)
    return Section("Forecasts", pictures=[drawn], tables=[table])


def _models(result: Combination) -> Section:
    scores = ranking(result)
    pictures = []
    if len(result.models) > 1:
        caption = "A model gains weight when its recent forecasts have had smaller losses."
        pictures += [picture(lambda ax: result.plot("weights", ax=ax), "The weights.", caption)]
    if scores["relative"].notna().any():
        caption = "Each model is set beside the combination on the forecasts that it made."
        pictures += [picture(lambda ax: result.plot("scores", ax=ax), "The losses.", caption)]
    rows = [
        (
            row["model"],
            f"{row['forecasts']:,}",
            amount(row["wis"]),
            amount(row["relative"]),
            share(row["coverage"]),
            share(row["weight"]),
        )
        for row in scores.to_dict("records")
    ]
    columns = "Model", "Forecasts", "Loss", "Relative", "Inside the range", "Latest weight"
    table = PageTable("The loss is the weighted interval score. Lower is better.", columns, rows)
    return Section("Models", pictures=pictures, tables=[table])

"""The report of `irsd fit` in plain text: what was read, how well it fits, and what to set."""

from irsd.cli.output.reports import MAX_LISTED, MAX_POWERS, dbm, fit_quality, plural
from irsd.model.values import printable
from irsd.wire.header import Json

# If repeats of a pattern scatter by more than this, the log may mix several scenes.
SCATTER_WARNING_DB = 3.0

CAUSES_OF_A_POOR_FIT = (
    "likely causes: the device moved; the meter is late, so that a row shows the pattern before; "
    "the scene changed within the log; or the surface adds too little. `irsd calibrate` tells"
)


def fitted_log(report: Json) -> str:
    """Return the report as text. Its last word is the pattern to set, if there is one."""
    lines = [
        _size(report),
        *_what_was_read(report["source"]),
        *_what_was_left_out(report["source"]),
        *_fit(report),
    ]
    if report["saved"] is False:
        lines.append("there is no channel, so nothing is saved")
    lines += _best_powers(report)
    lines += _recommendation(report)
    return "\n".join(map(printable, lines))


def _size(report: Json) -> str:
    text = f"{report['rows']} rows"
    if report["elements"] is not None:
        text += f", {report['elements']} elements"
    if report["groups"] != report["elements"]:
        text += f" in {report['groups']} groups"
    return text


def _what_was_read(source: Json) -> list[str]:
    kind = "array" if source.get("is_arrays") else "column"
    patterns = (
        f"patterns: {kind} {_listed(source['pattern_columns'])}, as {source['pattern_format']}; "
        f"{source['patterns']} distinct"
    )
    if 0 < source["patterns_fitted"] < source["patterns"]:
        patterns += f", of which {source['patterns_fitted']} are fitted"

    units = _listed(source["units"]).replace("db", "dB").replace("w", "W")
    powers = f"powers: {kind} {_listed(source['power_columns'])}, in {units}"
    if source["frequency"]:
        powers += f", at {source['frequency'] / 1e9:g} GHz"

    lines = [patterns, powers]
    if source.get("traces"):  # only a table can have them
        lines.append(f"{source['traces']} cells hold a trace, and count as its mean power")
    return lines


def _what_was_left_out(source: Json) -> list[str]:
    lines = []
    if source["other_columns"]:
        lines.append(f"other columns: {_listed(source['other_columns'])}")
    if source["rows_filtered_out"]:
        lines.append(f"left out by the flags: {source['rows_filtered_out']} rows")
    for why, skipped in source["skipped"].items():
        rows = f"{skipped['rows']} {plural(skipped['rows'], 'row')}"
        lines.append(f"skipped {rows} {why}, the first at line {skipped['first_line']}")
    if source["scatter_db"] is not None and source["scatter_db"] > SCATTER_WARNING_DB:
        lines.append(
            f"warning: repeats of a pattern scatter by {source['scatter_db']:.1f} dB. "
            "If the log mixes scenes, choose one with --where"
        )
    return lines


def _listed(names: list[str]) -> str:
    text = ", ".join(names[:MAX_LISTED])
    return f"{text}, …" if len(names) > MAX_LISTED else text


def _fit(report: Json) -> list[str]:
    if report["kind"] is None:  # nothing was fitted
        return []
    of_pilots = report["kind"] == "pilots"
    if of_pilots:
        lines = ["no row can be held out of these pilots, so the fit is by plain least squares"]
    else:
        lines = [fit_quality(report)]

    error_db = report["channel_error_db"]
    if error_db is not None:
        channel = "the saved channel" if report["saved"] else "the channel that --out saves"
        holds = f", and holds for {report['holds_for']}" if report["holds_for"] else ""
        lines.append(f"{channel} misses these rows by {error_db:.2f} dB RMS{holds}")
    if report["floor_dbm"] is not None:
        lines.append(
            f"the readings have a floor at {report['floor_dbm']:.1f} dBm, which a channel cannot "
            f"hold. With that added, it misses by {report['error_with_floor_db']:.2f} dB RMS"
        )
    if not report["explains"] and not of_pilots:
        lines.append(CAUSES_OF_A_POOR_FIT)
    return lines


def _best_powers(report: Json) -> list[str]:
    """Return the power of the best measured row, and that of the fit's best pattern."""
    row = report["best_measured"]
    lines = [f"best measured row: {dbm(row['power_dbm'])}, under {row['pattern']}"]
    predicted = report["fit_best"]
    if predicted:
        margins = ", ".join(f"{margin:.1f}" for margin in predicted["uncertainty_db"][:MAX_POWERS])
        line = f"predicted: {dbm(predicted['power_dbm'])} ± {margins} dB with the fit's pattern"
        if any(power_dbm is not None for power_dbm in report["no_irs_power_dbm"]):
            line += f", {dbm(report['no_irs_power_dbm'])} with no IRS"
        lines.append(line)
    return lines


def _recommendation(report: Json) -> list[str]:
    if report["chosen_by"] is None:
        return ["that may be chance, so there is no best pattern"]

    lines = []
    row_dbm = report["best_measured"]["power_dbm"]
    if report["chosen_by"] == "measurement":
        lines.append(f"the measured row is recommended, since {report['why_not_fit']}")
    elif len(row_dbm) == 1 and report["power_dbm"][0] < row_dbm[0]:
        lines.append(
            "that row reads higher, but by no more than the noise lifts the best of so many"
        )
    if report["advised_rows"]:
        command = f"irsd sweep --random {report['advised_rows']} --out more.csv"
        lines.append(f"to fix a fit, measure random patterns: {command}")
    lines.append(f"best pattern: {report['best_pattern']}")
    return lines

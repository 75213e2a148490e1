"""Regenerates Creel's built-in table of model prices and context sizes from the genai-prices package.

`make prices` installs the newest genai-prices and runs this script.
"""

import sys
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from importlib.metadata import version
from pathlib import Path

from genai_prices import types
from genai_prices.data import providers

# The providers to keep, by their id in genai-prices. Creel looks a provider up by the host of its API.
HOSTS = {
    "anthropic": "api.anthropic.com",
    "openai": "api.openai.com",
    "google": "generativelanguage.googleapis.com",
    "x-ai": "api.x.ai",
    "deepseek": "api.deepseek.com",
    "mistral": "api.mistral.ai",
    "moonshotai": "api.moonshot.ai",
    "groq": "api.groq.com",
    "cerebras": "api.cerebras.ai",
    "fireworks": "api.fireworks.ai",
    "together": "api.together.xyz",
    "minimax": "api.minimax.io",
    "zai": "api.z.ai",
    "openrouter": "openrouter.ai",
}

TOKEN_PRICES = ("input_mtok", "output_mtok", "cache_read_mtok", "cache_write_mtok")

HEADER = """\
# Model prices in US dollars, and context sizes in tokens. Do not edit: `make prices` writes this file.
# From genai-prices {version} as of {day}. Copyright (c) Pydantic Services Inc., under the MIT licence.
#
# A line in brackets names the host of a provider's API. Each line below it has these columns, and the first match wins:
#   the model's names, where * stands for any text
#   its context size, if known
#   the price of a million tokens: input, output, cache read, cache write
#   the price of a thousand web searches, if known
#   for a model that costs more on long requests: the input size above which it does, and the four prices there
"""

Price = Decimal | types.TieredPrices | None


def name_patterns(clause: types.MatchLogic) -> Iterator[str]:
    """Turns a rule for matching names into plain patterns.

    Regular expressions are left out. They match a name with a date after it, and Creel removes such a date itself.
    """
    if isinstance(clause, types.ClauseOr):
        for alternative in clause.or_:
            yield from name_patterns(alternative)
    elif isinstance(clause, types.ClauseEquals):
        yield clause.equals
    elif isinstance(clause, types.ClauseStartsWith):
        yield f"{clause.starts_with}*"
    elif isinstance(clause, types.ClauseEndsWith):
        yield f"*{clause.ends_with}"
    elif isinstance(clause, types.ClauseContains):
        yield f"*{clause.contains}*"


def model_names(model: types.ModelInfo) -> list[str]:
    """The patterns for one model, without repeats."""
    patterns = list(name_patterns(model.match))
    if model.is_match(model.id):
        patterns.insert(0, model.id)
    return list(dict.fromkeys(pattern.lower() for pattern in patterns if " " not in pattern))


def amount(price: Price, *, long_request: bool) -> Decimal | None:
    """One price, for an ordinary request or for the longest."""
    if not isinstance(price, types.TieredPrices):
        return price
    return price.tiers[-1].price if long_request and price.tiers else price.base


def peak_prices(model: types.ModelInfo, now: datetime) -> types.ModelPrice:
    """The dearest prices of the coming day, so that a budget holds at any hour."""
    hourly = [model.get_prices(now + timedelta(hours=hours)) for hours in range(24)]
    return max(hourly, key=lambda prices: amount(getattr(prices, "output_mtok", None), long_request=False) or 0)


def number(value: Decimal | int | None) -> str:
    return "" if value is None else f"{Decimal(value).normalize():f}"


def row(model: types.ModelInfo, now: datetime) -> str | None:
    """The table's line for a model, or None if the model is not priced by the token."""
    prices = peak_prices(model, now)
    token_prices: list[Price] = [getattr(prices, name, None) for name in TOKEN_PRICES]
    # The source gives no prices for a free model, and also none for a model whose prices it does not know.
    if model.id.endswith((":free", "/free")):
        token_prices = [Decimal(0), Decimal(0), None, None]
    names = model_names(model)
    if not names or token_prices[0] is None or token_prices[1] is None:
        return None

    search_price = amount(getattr(prices, "web_searches_kcount", None), long_request=False)
    columns = [" ".join(names), number(model.context_window)]
    columns += [number(amount(price, long_request=False)) for price in token_prices]
    columns.append(number(search_price))
    thresholds = [tier.start for price in token_prices if isinstance(price, types.TieredPrices) for tier in price.tiers]
    if thresholds:
        columns.append(number(min(thresholds)))
        columns += [number(amount(price, long_request=True)) for price in token_prices]
    return "\t".join(columns).rstrip("\t")


def main(target: Path) -> None:
    now = datetime.now(UTC)
    lines = [HEADER.format(version=version("genai-prices"), day=now.date())]
    by_id = {provider.id: provider for provider in providers}
    for provider_id, host in HOSTS.items():
        lines.append(f"[{host}]")
        rows = (row(model, now) for model in by_id[provider_id].models)
        lines += [line for line in rows if line is not None]
    target.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

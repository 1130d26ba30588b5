"""The config with the overrides laid over it. They add to the file, and lift nothing in it."""

from collections.abc import Iterable

from controller.config import Config, checks
from controller.formats.validation import unknown
from controller.protocol.overrides import Action


def overlaid(config: Config, actions: Iterable[Action]) -> Config:
    """An override that does not fit this config is passed over, and holds again once it does."""
    for action in actions:
        if action.in_force and not misfit(config, action):
            config = _with(config, action)
    return config


def misfit(config: Config, action: Action) -> str | None:
    """Why `action` makes no sense under `config`, if it does not."""
    for kind, name, known in (
        ("site", action.site, config.sites),
        ("access node", action.node, config.access_nodes),
        ("content", action.content, config.contents),
    ):
        if name is not None and name not in known:
            return unknown(kind, name, known)
    if action.node and action.split:
        alone = {action.node: _with(config, action).access_nodes[action.node]}
        for issue in checks.pinned_splits(config.model_copy(update={"access_nodes": alone})):
            named = issue.key[-1] in config.sites and issue.key[4:]
            return f"{issue.key[-1]} {issue.message}" if named else issue.message
    return None


def kept_by_file(config: Config, action: Action) -> str | None:
    """The setting by which the file itself does what `action` is meant to end."""
    site, node = config.sites.get(action.site or ""), config.access_nodes.get(action.node or "")
    if action.command == "resume" and config.paused:
        return "paused"
    if action.command == "undrain" and site and site.drain:
        return f"sites.{action.site}.drain"
    if action.command == "unpin-split" and node:
        for content in node.pinned_split:
            if action.content in (None, content):
                return f"access_nodes.{action.node}.pinned_split.{content}"
    return None


def _with(config: Config, action: Action) -> Config:
    if action.command == "drain" and action.site:
        site = config.sites[action.site].model_copy(update={"drain": True})
        return config.model_copy(update={"sites": config.sites | {action.site: site}})
    if action.command == "pin-split" and action.node and action.content and action.split:
        node = config.access_nodes[action.node]
        pins = node.pinned_split | {action.content: action.split}
        nodes = config.access_nodes | {action.node: node.model_copy(update={"pinned_split": pins})}
        return config.model_copy(update={"access_nodes": nodes})
    return config.model_copy(update={"paused": True}) if action.command == "pause" else config

"""Write conf/estimator/*.yaml and conf/data/*.yaml from the declarations: `make conf`."""

import json

from rlslab import registry
from rlslab.cli.hydra_adapter.composer import declared_node
from rlslab.keys import KINDS
from rlslab.lab.locations import packaged
from rlslab.ranking.naming import spelled
from rlslab.settings import Plugin


def conf_text(plugin: type[Plugin]) -> str:
    node = declared_node(plugin)
    lines = {name: f"{name}: {_as_yaml(node[name])}" for name in plugin.declared()}
    width = max(map(len, lines.values()), default=0)
    settings = (f"{lines[name]:{width}}  # {item.help}" for name, item in plugin.declared().items())
    return "\n".join([f"# {plugin.summary()}", f"name: {plugin.name}", *settings, ""])


def _as_yaml(value: object) -> str:
    return spelled(value) if isinstance(value, str | float) else json.dumps(value)


if __name__ == "__main__":
    for kind in KINDS:
        for name, plugin in registry.plugins(kind).items():
            if plugin.is_built_in():
                (packaged("conf") / kind / f"{name}.yaml").write_text(conf_text(plugin), "utf-8")

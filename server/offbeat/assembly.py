"""Builds a plan's steps from the plugins that it names."""

from typing import Any

from offbeat.plugin import BaseOptions, Classifier, Parameters, Signal, Stage
from offbeat.plugin.steps import Step
from offbeat.recipe import Plan, StepTable
from offbeat.registry import Registry
from offbeat.validation import validate
from offbeat_proto.errors import RecipeError


def new_stage(table: StepTable, signal: Signal, registry: Registry) -> Stage:
    kind = registry.stages[table.name]
    return kind(_options(kind, table), signal)


def new_classifier(table: StepTable, signal: Signal, classes: tuple[str, ...], registry: Registry) -> Classifier:
    kind = registry.classifiers[table.name]
    return kind(_options(kind, table), signal, classes)


def prepare(step: Step, parameters: Parameters) -> None:
    step.parameters = parameters
    step.prepare()


def spell_out(plan: Plan, registry: Registry) -> Plan:
    """Checks every option and writes out the defaults, so that a later change of default alters no bundle."""

    def complete(kind: type[Step], table: StepTable) -> StepTable:
        options: dict[str, Any] = _options(kind, table, f"recipe {plan.name}, ").model_dump(mode="json")
        return StepTable(name=table.name, **options)

    return plan.model_copy(
        update={
            "stages": tuple(complete(registry.stages[table.name], table) for table in plan.stages),
            "classifier": complete(registry.classifiers[plan.classifier.name], plan.classifier),
        }
    )


def _options(kind: type[Step], table: StepTable, context: str = "") -> BaseOptions:
    return validate(kind.Options, table.options, f"{context}options of {table.name}", RecipeError)

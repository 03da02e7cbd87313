"""The estimator as a step of `gammapy.workflow`."""

from typing import Any

from astropy.coordinates import SkyCoord
from gammapy.workflow import WORKFLOW_STEP_REGISTRY
from gammapy.workflow.steps import WorkflowStepBase

from .estimator import UnbinnedLightCurveEstimator


class UnbinnedLightCurveWorkflowStep(WorkflowStepBase):
    """The step "unbinned-light-curve". Importing this class registers it.

    It follows the step "observations", and sets ``workflow.unbinned_light_curve`` to the tree.
    The position is that of ``datasets.on_region``, or else ``observations.obs_cone``. The energy
    range is that of ``light_curve.energy_edges``, and the spectrum that of the model named in
    ``light_curve.source``, if there is one. Further arguments of the estimator are taken from
    ``light_curve.parameters["unbinned"]``.
    """

    tag = "unbinned-light-curve"
    outputs_names = ["unbinned_light_curve"]  # noqa: RUF012

    def _run(self) -> None:
        workflow, config = self.inputs, self.config
        if not getattr(workflow, "observations", None):
            raise ValueError(f'the step "{self.tag}" needs the step "observations" before it')
        circles = [
            c
            for c in (config.datasets.on_region, config.observations.obs_cone)
            if c.lon is not None
        ]
        if not circles:
            raise ValueError("set datasets.on_region or observations.obs_cone, for the position")
        edges, source = config.light_curve.energy_edges, config.light_curve.source
        options: dict[str, Any] = {}
        if edges.min is not None and edges.max is not None:
            options["energy_edges"] = [edges.min, edges.max]
        models = workflow.datasets.models if workflow.datasets else None
        if models and source in models.names:
            options["spectral_model"] = models[source].spectral_model
        options |= config.light_curve.parameters.get("unbinned", {})
        position = SkyCoord(circles[0].lon, circles[0].lat, frame=circles[0].frame or "icrs")
        tree = UnbinnedLightCurveEstimator(position, **options).run(workflow.observations)
        self.outputs["unbinned_light_curve"].data = workflow.unbinned_light_curve = tree
        self.log.info("\n%s", tree)


if UnbinnedLightCurveWorkflowStep not in WORKFLOW_STEP_REGISTRY:
    WORKFLOW_STEP_REGISTRY.append(UnbinnedLightCurveWorkflowStep)

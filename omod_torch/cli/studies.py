"""What follows the training of a study's variants: evaluation, comparisons and figures."""

from omod_torch.cli import keys, variants
from omod_torch.cli.sweeps import Call
from omod_torch.io.runs import manifest


def conclude(call: Call) -> None:
    """Gather the multirun of `call`, if it is a study. Its evaluation keys say how."""
    if variants.KEY not in call.config:
        return
    from omod_torch.cli.gather import gather, targets

    config, labels = call.config, variants.labels(call.config)
    own = [key for key in keys.keys("evaluate") if key not in keys.keys("train")]
    given = {key: config[key] for key in (*own, "progress") if key in config}
    settings = keys.resolved(given)
    with manifest.editing(call.sweep) as held:
        stored = keys.to_store(config, settings)
        held["study"] = {"call": call.id, "labels": labels, "settings": stored}
        held.pop("gathered_with", None)
        jobs = [job for job in held["jobs"].values() if job.get("call") == call.id]
    asked = config.hydra.overrides.task[-1].partition("=")[2].split(",")
    trained = {job["choices"][variants.GROUP] for job in jobs}
    if same := [name for name in asked if name not in trained]:
        raise ValueError(
            f"The variant {same[0]} has the same config as another. A value on the command line "
            "replaces that of every variant."
        )
    if any(job["finished"] for job in jobs):
        gather(call.sweep, classes=targets([settings, jobs]))

"""From a file and its options to the observations of a request."""

from collections.abc import Collection, Mapping

from rbcv_core.contract.posteriors import ObservationGroup
from rbcv_core.contract.requests import read_request
from rbcv_core.contract.uploads import FileOptions, ObservationFile
from rbcv_core.contract.variables import Output
from rbcv_core.readers.reading import read_groups


def read_file(
    data: bytes, options: FileOptions, outputs: Mapping[str, Output], parameters: Collection[str]
) -> ObservationFile:
    noise = options.model_dump(include={"noise_std", "noise", "dof"})
    layout = options.model_dump(exclude={*noise, "at"})
    sizes = {name: output.size for name, output in outputs.items()}
    groups, notes = read_groups(data, list(outputs), list(parameters), sizes=sizes, **layout)
    filled = [{**noise, **group, "at": options.at | group.get("at", {})} for group in groups]
    return ObservationFile(observations=[read_request(ObservationGroup, group) for group in filled], notes=notes)

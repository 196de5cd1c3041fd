from aoisched.v1 import scheduler_pb2 as pb
from tests.support.processes import ROOT


def test_the_reference_names_every_call_field_and_value():
    file, page = pb.DESCRIPTOR, (ROOT / "docs/api.md").read_text()
    names = {method.name for each in file.services_by_name.values() for method in each.methods}
    names |= {field.name for each in file.message_types_by_name.values() for field in each.fields}
    names |= {v.name for each in file.enum_types_by_name.values() for v in each.values if v.number}
    assert len(names) > 100
    assert {name for name in names if f"`{name}`" not in page} == set()

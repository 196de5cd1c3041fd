import random
import re

import pytest

from aoisched.sim import InputError, load_scenario
from aoisched.sim.scenario import shipped_scenarios
from aoisched.sim.world import World
from tests.support.networks import scenario
from tests.support.processes import ROOT

SMALLEST = """\
[[users]]
id = "pümp"
holding_costs = [1, 2, 4, 8]

[[channels]]
id = 11
transmission_cost = 3
success_rate = 0.8
"""
ABSENCE = "0.8\n[[absences]]\nperiod = 5\nslots = "
CHANNELS = [{"id": "c", "success_rate": 1}]


@pytest.fixture
def load(tmp_path):
    def write_and_load(content):
        path = tmp_path / "plant.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(path)

    return write_and_load


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_are_read_as_people_save_them(load, encoding, line_end):
    found = World(load(SMALLEST.replace("\n", line_end).encode(encoding)), 0).access_point("x")
    assert [(user.id, user.holding_costs) for user in found.users] == [("pümp", (1, 2, 4, 8))]
    assert [tuple(vars(channel).values()) for channel in found.channels] == [("11", 3, None, ())]


def test_dots_in_text_are_no_key(load):
    dotted = ".".join("abcdefghijklmnop")
    assert list(load(f"# {dotted}\n" + SMALLEST.replace("pümp", dotted)).users) == [dotted]


def test_no_table_is_built_before_the_limit_is_checked():
    faulty = {"kind": "estimation", "dynamics": [[1, 2]], "ages": 4_096}
    with pytest.raises(InputError, match="limit of 1,000,000"):
        scenario(
            users=[{"id": n, "holding_costs": faulty} for n in range(4_000)], channels=CHANNELS
        )


def test_a_legacy_code_page_is_not_guessed(load):
    with pytest.raises(InputError, match="line 2: the text is not valid UTF-8; save it as UTF-8"):
        load(SMALLEST.encode("cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "success_rate",
            "sucess_rate",
            "entry 1 (id 11): unknown key 'sucess_rate'; did you mean 'success_rate'?",
        ),
        ("[[users]]", "[[user]]", "unknown key 'user'; did you mean 'users'?"),
        ("[[users]]", "[users]", "users: should be a list of tables; write [[users]]"),
        ("0.8", "80", "(id 11), success_rate: should be less than or equal to 1, not 80"),
        ("0.8", '"0.8"', "success_rate: should be a valid number, not '0.8'"),
        ("0.8", "nan", "success_rate: should be a finite number"),
        ("0.8", "true", "success_rate: should be a valid number, not True"),
        (
            "0.8",
            "0,8",
            "not valid TOML: Expected newline or end of document after a statement (at line 8",
        ),
        ("0.8", "[0.9, 0.1]", "success_rate: should be a number, or a range [low, high]"),
        ("success_rate = 0.8", "", "channel '11': the key 'success_rate' is missing"),
        ("4, 8", "4, 3", "(id 'pümp'), holding_costs: falls from 4 to 3 at age 4"),
        ("1, 2", "-1, 2", "holding_costs, entry 1: should be greater than or equal to 0, not -1"),
        ("[1, 2, 4, 8]", '{ kind = "cubic" }', "whose kind is linear, power,"),
        ("[1, 2, 4, 8]", '{ kind = "power" }', "holding_costs: the key 'exponent' is missing"),
        ("[1, 2, 4, 8]", '{ kind = "linear", age = 5 }', "did you mean 'ages'?"),
        ("[1, 2, 4, 8]", '{ kind = "exponential", base = 1e9 }', "passes 1e+250 at age 28"),
        ("[1, 2, 4, 8]", '{ kind = "estimation", dynamics = [[1, 2]] }', "square matrix"),
        ("[1, 2, 4, 8]", '{ kind = "estimation", dynamics = 1, noise = -1 }', "covariance"),
        ("[1, 2, 4, 8]", '{ kind = "linear", ages = 4096 }\ncount = 8000', "limit of 1,000,000"),
        ("8]", "8]\ncount = 1000000000", "count: should be less than or equal to 8192"),
        ("8]", "8]\nsuccess_rates = { 12 = 0.5 }", "success_rates: '12' is not a channel"),
        ("8]", "8]\njoins_at = 5\nleaves_at = 5", "leaves_at (5) should be after joins_at"),
        ("0.8", "0.8\n[[channels]]\nid = '11'", "channels, entry 2: the id '11' is used twice"),
        ("0.8", "0.8\nrepeat_every = 5", "repeat_every needs changes"),
        ("8]", "8]\nmax_grant_share = 5", "max_grant_share: should be less than or equal to 1"),
        ("8]", "8]\nfading = { doppler = 0.1 }", "fading: the key 'margin_db' is missing"),
        ("8]", "8]\nfading = { doppler = 1, margin_db = [9, 3] }", "margin_db: should be a num"),
        ("0.8", ABSENCE + "[5]", "absences, entry 1: slot 5 is past the period"),
        ("0.8", ABSENCE + "[1, 1, 1, 1, 0]", "numbers of the absent slots, and not a mask"),
        ("0.8", ABSENCE + "['0-4']", "absences, entry 1 covers every slot"),
        ("0.8", ABSENCE + "['3-1']", "slots, entry 1: should be a slot's number from 0 up, or"),
        ("0.8", ABSENCE + "[1]\nusers = ['pump']", "entry 1, users: 'pump' is not a user"),
        ("0.8", ABSENCE + "[1]\nchannels = []", "entry 1, channels: List should have at least 1"),
        ("= 3", "=\xa03", "column 20); retype the no-break space there"),
        ('"pümp"', "“pümp”", "retype the left double quotation mark"),
        ("[[users]]", "```toml\n[[users]]", "remove the Markdown fence"),
        ("11", "11.5", "id: should be a valid string, not 11.5"),
        ("11", "0x" + "f" * 5_000, "id"),
        ("0.8", "0.8\n" + "a." * 40_000 + "a = 1", "limit of 8 parts"),
        ("0.8", '0.8\nx = {y = """\n""", ' + '"#" . ' * 9 + "a = 1}", "limit of 8 parts"),
        ("[1, 2, 4, 8]", "[" * 5_000, "not valid TOML"),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(InputError, match=r"plant\.toml") as refused:
        load(SMALLEST.replace(old, new))
    assert message in str(refused.value)


@pytest.mark.parametrize(
    ("old", "new", "ending"),
    [
        ("0.8", "0.8\nfadng = 1", "unknown key 'fadng'"),
        ("0.8", "0.8\nfading = 1", "it belongs in users"),
        ("0.8", "0.8\nepochs = 5", "it belongs at the top (before any table)"),
        ("8]", "8]\nsuccess_rate = 1", "did you mean 'success_rates'?"),
        ("8]", "8]\nsampling = { kind = 'poisson', period = 5, dely = 1 }", "mean 'delay'?"),
        (
            "[1, 2, 4, 8]",
            "{ kind = 'linear', exponnt = 2 }",
            "'exponnt'; the keys here are ages, scale, kind",
        ),
        ("[1, 2, 4, 8]", "{ kind = 'linear', base = 2 }", "it is for kind exponential"),
        ("8]", "8]\nages = 5", "it belongs in users.holding_costs or in trace.holding_costs"),
    ],
)
def test_a_hint_names_a_key_of_the_same_table_or_where_the_key_belongs(load, old, new, ending):
    with pytest.raises(InputError) as refused:
        load(SMALLEST.replace(old, new))
    assert str(refused.value).endswith(ending)


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ("fading = { doppler = 10, margin_db = 10 }", "If that is in Hz"),
        ("link_fading = { doppler = 0.01, margin_db = [-3, 5] }", "out 86% of the time"),
        ("fading = { doppler = 0.01, margin_db = { first = 5, last = -3 } }", "of -3"),
        ("[[absences]]\nperiod = 2\nslots = [0, 1]\nchannels = [11]", "no grants for '11'"),
    ],
)
def test_what_is_odd_but_can_be_meant_gets_one_note(load, keys, note):
    [found] = load(SMALLEST.replace("8]", f"8]\ncount = 3\n{keys}")).doubts
    assert note in found


@pytest.mark.parametrize(
    ("form", "expected"),
    [
        ({"kind": "linear", "scale": 2, "ages": 3}, [2, 4, 6]),
        ({"kind": "power", "exponent": 2, "ages": 3}, [1, 4, 9]),
        ({"kind": "exponential", "base": 3, "ages": 3}, [3, 9, 27]),
        ({"kind": "step", "deadline": 2, "scale": 7}, [0, 0, 7]),
        ({"kind": "estimation", "dynamics": 2, "noise": 3, "ages": 3}, [3, 15, 63]),
        ({"kind": "estimation", "dynamics": [[1, 1], [0, 1]], "ages": 3}, [2, 5, 11]),
    ],
)
def test_short_forms_expand_to_their_tables(form, expected):
    found = scenario(users=[{"id": "u", "count": 2, "holding_costs": form}], channels=CHANNELS)
    users = World(found, 0).users
    assert [(user.id, list(user.holding_costs)) for user in users] == [
        ("u-1", expected),
        ("u-2", expected),
    ]


def test_a_seed_draws_one_instance_of_the_papers_setting():
    paper = load_scenario("paper")
    world = World(paper, 1)
    assert (
        world.access_point("x")
        == World(paper, 1).access_point("x")
        != World(paper, 2).access_point("x")
    )
    assert len({user.holding_costs for user in world.users}) == 10
    assert all(len(u.holding_costs) == 10 and u.holding_costs[-1] <= 20 for u in world.users)
    assert all(10 <= channel.transmission_cost <= 20 for channel in world.channels)
    assert 0.7 <= world.rates.min() < world.rates.max() <= 0.9


@pytest.mark.parametrize("name", shipped_scenarios())
def test_shipped_scenarios_load(name, request):
    if name.startswith("grenoble"):
        request.getfixturevalue("grenoble")
    assert World(found := load_scenario(name), 0).users
    assert not found.doubts


def test_an_unknown_name_lists_the_shipped_ones():
    with pytest.raises(InputError, match=r"papr: no such file.*paper"):
        load_scenario("papr")


@pytest.mark.parametrize("name", ["factory", "fading", "batteries", "slotframe"])
def test_a_mangled_file_loads_or_is_refused_with_a_message(load, name):
    text = (ROOT / f"client/aoisched/sim/scenarios/{name}.toml").read_text()
    pieces, rng = re.findall(r'"[^"]*"|[\w.]+|\W', text), random.Random(0)
    values = [k for k in range(2, len(pieces)) if pieces[k - 2] == "="]
    odd = ["0", "-1", "1e308", "inf", "[]", "{}", '""', "[[]]", "1979-05-27", "9" * 30, "1e-320"]
    refused = 0
    for _ in range(100):
        mangled = pieces[:]
        mangled[rng.choice(values)] = rng.choice(odd)
        try:
            World(load("".join(mangled)), 0).transmit([])
        except InputError:
            refused += 1
    assert 0 < refused < 100

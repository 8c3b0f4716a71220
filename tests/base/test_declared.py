import jaxdg as dg
from jaxdg._src.base.declared import classes_in
from jaxdg._src.policies.registry import make_policy, policy_options


def test_the_declarations_read_from_the_source_are_the_classes_own():
    for folder, base in (("policies", dg.Policy), ("noises", dg.Noise)):
        public = (getattr(dg, name) for name in dg.__all__)
        classes = [x for x in public if isinstance(x, type) and issubclass(x, base)]
        declared = {x._declared.name: x._declared for x in classes if x._declared.name}
        assert {name: x.declared for name, x in classes_in(folder).items()} == declared
    places = sorted(x.declared.place for x in classes_in("policies").values())
    assert places == list(range(len(places)))
    for name, options in policy_options().items():
        assert make_policy(name).name == name
        assert make_policy(name, **dict.fromkeys(options, 1)).name.startswith(name)

import jaxdg as dg
from jaxdg._src.base.declared import classes_in
from jaxdg._src.identity.fingerprint import fingerprint
from jaxdg._src.policies.registry import make_policy, policy_options


def test_the_declarations_read_from_the_source_are_the_classes_own():
    for folder, base in (("policies", dg.Policy), ("noises", dg.Noise)):
        public = (getattr(dg, name) for name in dg.__all__)
        classes = [x for x in public if isinstance(x, type) and issubclass(x, base)]
        declared = {x._declared.name: x._declared for x in classes if x._declared.name}
        listed = {name: x.declared for name, x in classes_in(folder).items() if not x.switch}
    assert listed == declared
    places = sorted(x.declared.place for x in classes_in("policies").values())
    assert places == list(range(len(places)))
    for name, options in policy_options().items():
        assert make_policy(name).name == name
        assert make_policy(name, **dict.fromkeys(options, 1)).name.startswith(name)


def test_a_class_with_two_built_in_parents_is_of_the_kind_that_has_a_name():
    class Both(dg.DoubleGreedyPolicy, dg.RETCG):
        pass

    assert fingerprint(Both(k=2)) == fingerprint(dg.RETCG(k=2))

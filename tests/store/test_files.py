"""Saving and loading."""

import copy
import errno
import json
import os
import time

import numpy as np
import pytest

from mcdsl import (
    ArgumentError,
    ControlVariate,
    Data,
    LimitError,
    Map,
    McdslError,
    SavedRunError,
    _limits,
    load,
    merge,
)
from mcdsl._store.files import read_document, write_document
from tests.kinds import CALL, Z, bits, terminal
from tests.store.make_version_1 import FOLDER, MAKERS
from tests.store.make_version_1_forms import FORMS
from tests.support import doubts_allowed


def strictly(path):
    return json.loads(path.read_text("ascii"), parse_constant=pytest.fail)


@pytest.mark.mostly_sweep
def test_every_kind_comes_back_bit_for_bit(kind, path):
    estimate = kind[0].run(n=2**15, seed=1)
    estimate.save(path)
    document, loaded = strictly(path), load(path)
    assert bits(loaded) == bits(estimate)
    assert loaded.explain() == estimate.explain()
    for name in ("seed", "seconds", "plan", "names", "warnings", "variance_ratio"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(estimate, name))
    loaded.save(path)
    assert strictly(path) == document


def test_what_is_not_finite_or_ascii_survives(path):
    with doubts_allowed():
        estimate = (Z >> Map(lambda z: {'é"\n': z, "tiny": 1e-310 * z})).run(n=1, seed=2**80)
    estimate.save(str(path))
    assert strictly(path)["stderr"][0] == "inf"
    assert (bits(load(path)), load(path).names) == (bits(estimate), estimate.names)
    assert load(path).seed == 2**80


def test_one_output_can_be_saved(path):
    estimate = (Z >> Map(lambda z: {"a": z, "b": z**2})).run(n=1000, seed=1)["b"]
    estimate.save(path)
    assert bits(load(path)) == bits(estimate)


def test_a_file_may_be_laid_out_anew(path):
    estimate = Z.run(n=1000, seed=1)
    estimate.save(path)
    text = json.dumps(strictly(path), indent=2, sort_keys=True).replace("\n", "\r\n")
    path.write_bytes(text.encode("utf-8-sig"))
    assert bits(load(path)) == bits(estimate)


def test_a_cut_or_altered_file_is_refused(path):
    estimate = Z.run(n=1000, seed=1)
    estimate.save(path)
    whole = path.read_bytes()
    spoiled = [whole[:length] for length in range(0, len(whole) - 1, 97)]
    spoiled += [whole.replace(b'"units": 1000', b'"units": 1001'), whole.replace(b"0.95", b"NaN")]
    spoiled += [b"[]", b"{}", b"\x80\x04pickle", b"[" * 100_000]
    for content in spoiled:
        path.write_bytes(content)
        with pytest.raises(SavedRunError, match="damaged"):
            load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    Z.run(n=1000, seed=1).save(path)
    path.write_text(json.dumps({**strictly(path), "version": 3}))
    with pytest.raises(SavedRunError, match=r"version 3.*Upgrade"):
        load(path)


def places(value, trail=()):
    yield trail
    if isinstance(value, dict | list):
        for key in list(value if isinstance(value, dict) else range(len(value)))[:30]:
            if len(trail) < 2 or key not in range(1, 30):
                yield from places(value[key], (*trail, key))


def test_an_entry_of_the_wrong_type_is_refused_even_under_a_right_checksum(path):
    (CALL >> ControlVariate(terminal)).run(n=1000, seed=1).save(path)
    body = read_document(path)
    body["target"] = dict(list(body["target"].items())[3:6])
    for *parents, key in list(places(body))[1:]:
        edited = holder = copy.deepcopy(body)
        for parent in parents:
            holder = holder[parent]
        holder[key] = [[-1.5]]
        write_document(path, edited)
        if (parents or [key])[0] not in ("value", "stderr", "n"):
            with pytest.raises(McdslError):
                load(path)


def test_stored_text_stays_text(path, tmp_path):
    (CALL >> ControlVariate(terminal)).run(n=1000, seed=1).save(path)
    body = read_document(path)
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    body["plan"] = body["controls"][0]["expr"] = body["state"]["tuned"] = code
    write_document(path, body)
    loaded = load(path)
    assert loaded.controls[0].mean.expr == code
    assert "open(" in loaded.explain() + loaded._repr_html_()
    assert (CALL >> ControlVariate(terminal)).run(n=2000, resume=loaded).n == 2000
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file_and_no_draft(path, monkeypatch):
    Z.run(n=1000, seed=1).save(path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SavedRunError, match="No space left"):
        Z.run(n=2000, seed=1).save(path)
    assert load(path).n == 1000
    assert list(path.parent.iterdir()) == [path]


def test_saving_through_a_link_keeps_the_link(path, tmp_path):
    (link := tmp_path / "link.json").symlink_to(path)
    merge(Z.run(n=100, seed=1), Z.run(n=100, seed=2)).save(link)
    assert link.is_symlink()
    assert load(path).n == 200


def test_a_saved_run_holds_no_rows_of_data(path):
    Data(np.arange(1000) + 0.123456).run(seed=1).save(path)
    assert "17.123456" not in path.read_text()
    assert path.stat().st_size < 10_000


def test_bad_paths_are_named(path, tmp_path):
    estimate = Z.run(n=100, seed=1)
    for action, words in [
        (lambda: load(path), "Cannot read"),
        (lambda: load(tmp_path), "not a file"),
        (lambda: estimate.save(tmp_path), "Cannot write"),
        (lambda: estimate.save(tmp_path / "missing" / "run.json"), "folder does not exist"),
    ]:
        with pytest.raises(SavedRunError, match=words):
            action()
    for bad in (3, None, ""):
        with pytest.raises(ArgumentError, match="path of a file"):
            estimate.save(bad)


def test_the_size_of_a_file_is_limited(path, monkeypatch):
    estimate = Z.run(n=100, seed=1)
    estimate.save(path)
    monkeypatch.setitem(_limits.LIMITS, "bytes in a saved run", 1000)
    for action in (load, estimate.save):
        with pytest.raises(LimitError, match="bytes in a saved run"):
            action(path)


def as_doubles(item, zero):
    """The text of a program that holds every number as a double, and orders keys its own way."""
    if isinstance(item, dict):
        pairs = (f"{json.dumps(name)}:{as_doubles(item[name], zero)}" for name in reversed(item))
        return "{" + ",".join(pairs) + "}"
    if isinstance(item, list):
        return "[" + ",".join(as_doubles(each, zero) for each in item) + "]"
    if type(item) not in (int, float):
        return json.dumps(item, ensure_ascii=False)
    if repr(item) == "-0.0":
        return zero
    return f"{item:.16E}" if item % 1 or item % 1000 == 0 != item else f"{item:.17g}"


@pytest.mark.parametrize("zero", ["-0", "0"], ids=["jq", "node"])
def test_a_file_that_another_program_wrote_out_again_opens_unless_it_was_altered(zero, path):
    pipeline = Z >> Map(lambda z: {"é": -np.maximum(z, 0), "large": 1e20 * z, "hit": z > 0})
    pipeline.run(n=1000, seed=3**70).save(path)
    older = [FORMS / "negative_zeros.json", *(FOLDER / f"{name}.json" for name in MAKERS)]
    for source, text in [(each, each.read_text()) for each in (path, *older)]:
        expected, document = load(source), json.loads(text)
        path.write_text(as_doubles(document, zero), "utf-8")
        loaded = load(path)
        np.testing.assert_array_equal(loaded.ci(), expected.ci())
        assert (loaded.seed, loaded.n, type(loaded.n)) == (expected.seed, expected.n, int)
        if source.name == "negative_zeros.json":
            assert "-0.0" in text
        if source.name in (path.name, "plain.json"):
            errors = document["parts"][0]["summary"]["stderr"]
            errors[0] = float(np.nextafter(errors[0], 1))
            path.write_text(as_doubles(document, zero), "utf-8")
            with pytest.raises(SavedRunError, match="checksum"):
                load(path)


def test_a_read_only_file_is_spared(path):
    Z.run(n=100, seed=1).save(path)
    path.chmod(0o444)
    with pytest.raises(SavedRunError, match="read-only"):
        Z.run(n=200, seed=1).save(path)
    assert load(path).n == 100


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_file_that_is_held_for_a_moment_is_waited_for(refusals, path, monkeypatch):
    replace, pauses = os.replace, []

    def held(*paths):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    Z.run(n=100, seed=1).save(path)
    estimate = Z.run(n=200, seed=1)
    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(time, "sleep", pauses.append)
    if refusals == 3:
        estimate.save(path)
    else:
        with pytest.raises(SavedRunError, match="Access is denied"):
            estimate.save(path)
    assert load(path).n == (200 if refusals == 3 else 100)
    assert list(path.parent.iterdir()) == [path]

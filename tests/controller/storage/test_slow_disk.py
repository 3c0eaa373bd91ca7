"""While a change is being written the loop goes on, but nobody sees the change or acts on it."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from fake_switch import coflow, running


@pytest.mark.parametrize("is_refused", [False, True])
def test_a_change_is_neither_shown_nor_sent_until_it_is_stored(tmp_path, monkeypatch, is_refused):
    with running(state=tmp_path) as rig, ThreadPoolExecutor() as pool:
        store, began, may_end = rig.core.store, threading.Event(), threading.Event()
        save = store.save

        def slowly(planner):
            if store.unsaved.added:
                began.set()
                assert may_end.wait(30)
                store._db.execute(f"PRAGMA query_only = {is_refused}")
            return save(planner)

        monkeypatch.setattr(store, "save", slowly)
        waiting = [pool.submit(rig.register, coflow("a", (0, 1, 1e6)), 503 if is_refused else 201)]
        assert began.wait(30)
        waiting.append(pool.submit(rig.register, coflow("a", (0, 1, 1e6)), 503 if is_refused else 200))
        waiting.append(pool.submit(rig.order))
        assert rig.get("/healthz")["status"] == "ok"
        rig.in_loop(rig.core.switch.doubt)  # to bring the table into line must wait too
        assert not wait(waiting, 0.1).done and not rig.switch.flow_rules()
        may_end.set()
        assert [one.result() for one in waiting][-1] == ([] if is_refused else ["a"])
        assert len(rig.switch.flow_rules()) == (not is_refused)

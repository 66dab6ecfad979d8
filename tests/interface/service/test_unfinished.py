"""The service before its study has ended."""

import time


def test_overlap_plans_past_a_slow_run_and_gives_a_provisional_posterior(service):
    client, deadline = service(overlap=True), time.monotonic() + 120
    slow = client.lease().json()
    assert client.get("/posterior?provisional=true").status_code == 202
    while client.get("/status").json()["used"] < 59:
        assert time.monotonic() < deadline
        for run in client.lease_all():
            client.tell(run, outputs={"size": run["params"]["x"]})
    assert client.get("/posterior").status_code == 202
    so_far = client.get("/posterior?provisional=true").json()
    assert so_far["provisional"] and 0.2 < so_far["summary"]["x"]["sd"] < 0.4

    client.tell(slow, outputs={"size": slow["params"]["x"]})
    client.until("finished")
    assert not client.get("/posterior?provisional=true").json()["provisional"]

"""A radio loop on the Python driver. radio.cc is the same, line for line, on the C++ one.

    radio ADDRESSES ID MICROSECONDS FRAME LEAD USERS CHANNELS EPOCHS

With epochs of 0 µs it runs in lock-step, and a LEAD of 0 leaves that to the driver. It answers each
line of its input with its counters, and the line "spoil" makes one report invalid. It ends after
EPOCHS, or if that is 0, with its input.
"""

import sys
import threading
import time
from dataclasses import replace

from aoisched.client import AccessPoint, Channel, Client, Driver, Outcome, SchedulerError, User

MODULUS = 101


def run(addresses, id, microseconds, frame, lead, users, channels, last):
    epochs = transmissions = longest = spoilt = 0
    ended = threading.Event()

    def show():
        own = driver.fallback_epochs, driver.dropped_reports, driver.queued_reports, driver.lead
        print(epochs, transmissions, round(1e6 * longest), *own, driver.error or "", flush=True)

    def listen():
        nonlocal spoilt
        for line in sys.stdin:
            spoilt |= line == "spoil\n"
            show()
        ended.set()

    everyone = [User(str(n), [(1 + n % 3) * age for age in range(1, 51)]) for n in range(users)]
    whole = AccessPoint(id, everyone, [Channel(str(m), 0.5) for m in range(channels)])
    options = {"frame": frame, "modulus": MODULUS, "lock_step": not microseconds, "reset": last > 0}
    with Client(addresses) as client, Driver(client, whole, lead=lead or None, **options) as driver:
        driver.prepare(0, 30)
        if not last:
            threading.Thread(target=listen, daemon=True).start()
        due = time.monotonic()
        while not ended.is_set() and (epochs < last or not last):
            time.sleep(max(due - time.monotonic(), 0))
            due, started = due + microseconds / 1e6, time.monotonic()
            if epochs in (40, 80):
                driver.update(replace(whole, users=everyone[epochs == 40 :]))
            if epochs in (50, 70):
                driver.set_unavailable(["1"] * (epochs == 50), ["0"] * (epochs == 50))
            outcomes = []
            for user_id, channel_id, _ in driver.assignments(epochs % MODULUS):
                heard = (epochs * 7 + int(user_id) * 3) % 11 > 1
                age = epochs % 4 if heard and user_id == "2" and users < 10 else 0
                outcomes.append(Outcome(user_id, channel_id, heard, sample_age_epochs=age))
            if spoilt:
                outcomes, spoilt = [Outcome("stranger", "0", True)], 0
            else:
                transmissions += len(outcomes)
            driver.report(epochs % MODULUS, outcomes)
            epochs, longest = epochs + 1, max(longest, time.monotonic() - started)
    show()


if __name__ == "__main__":
    try:
        run(*sys.argv[1:3], *map(int, sys.argv[3:]))
    except SchedulerError as error:
        sys.exit(str(error))

// A desk for the radio, and a thread that runs the errands.
#include "aoisched/driver.h"

#include <thread>
#include <utility>

#include "errands.h"
#include "process.h"

namespace aoisched {

struct Driver::Parts {
  Parts(const Connection& connection, const AccessPoint& access_point, const Options& options)
      : desk(access_point, options),
        lines(connection, access_point.id),
        errands(desk, lines, options.reset) {}

  void Run() {
    std::unique_lock lock(desk.mutex);
    while (true) {
      work.wait(lock, [&] { return is_stopping || !errands.IsDone(); });
      if (is_stopping) return;
      lock.unlock();
      const Seconds pause = errands.RunNext();
      progress.notify_all();
      lines.Pause(pause);
      lock.lock();
    }
  }

  template <class Act>
  void AtDesk(Act act) {
    // A thread that the fork left behind may hold the mutex.
    if (!home.IsHere()) throw Error(Home::kForked);
    const SignalsHeld held;
    std::unique_lock lock(desk.mutex);
    CheckOpen();
    act();
    const bool is_due = !errands.IsDone();
    lock.unlock();
    if (is_due) work.notify_one();
  }

  // In short spells, so that no timeout overflows a clock, and signals are not held for long.
  template <class Condition>
  bool WaitFor(Seconds timeout, Condition condition) {
    const auto start = std::chrono::steady_clock::now();
    while (true) {
      const Seconds left = timeout - Seconds(std::chrono::steady_clock::now() - start);
      const bool is_last = !(left > Seconds(0));
      const Seconds spell = is_last ? Seconds(0) : std::min(left, Seconds(0.05));
      const SignalsHeld held;
      std::unique_lock lock(desk.mutex);
      if (progress.wait_for(lock, spell, condition)) return true;
      if (is_last) return false;
    }
  }

  // Throws what the scheduler has refused.
  bool Settle(Seconds timeout) {
    return WaitFor(timeout, [&] {
      CheckOpen();
      if (!desk.troubles.refusal.empty()) throw Error(std::exchange(desk.troubles.refusal, ""));
      if (!errands.IsDone()) return false;
      desk.troubles.CatchUp();
      return true;
    });
  }

  bool Expect(int64_t slot) {
    bool is_believed = false;
    AtDesk([&] { is_believed = desk.Expect(slot); });
    return is_believed;
  }

  void CheckOpen() const {
    if (desk.is_flushing) throw Error("the driver is closed");
  }

  const Home home;
  Desk desk;
  Lines lines;
  Errands errands;
  std::condition_variable work, progress;
  bool is_stopping = false;
  std::thread thread;
};

Driver::Driver(const Connection& connection, AccessPoint access_point, Options options) {
  const SignalsHeld held;
  parts_ = std::make_unique<Parts>(connection, access_point, options);
  parts_->thread = std::thread(&Parts::Run, parts_.get());
}

Driver::~Driver() {
  Close(Seconds(2));
  // After a fork, each of its parts would wait for threads that are not there.
  if (!parts_->home.IsHere()) static_cast<void>(parts_.release());
}

std::vector<Assignment> Driver::Assignments(int64_t slot) {
  Parts& parts = *parts_;
  if (parts.desk.lock_step && parts.Expect(slot) && !parts.Settle(Seconds(30))) {
    throw Error("no plan for slot " + std::to_string(slot) + ": " + statistics().error);
  }
  std::vector<Assignment> plan;
  parts.AtDesk([&] { plan = parts.desk.Assignments(slot, [&] { return parts.errands.Delay(); }); });
  return plan;
}

void Driver::Report(int64_t slot, std::vector<Outcome> outcomes,
                    std::vector<Measurement> measurements) {
  parts_->AtDesk([&] { parts_->desk.Report(slot, std::move(outcomes), std::move(measurements)); });
}

void Driver::Update(AccessPoint access_point) {
  parts_->AtDesk([&] { parts_->desk.Update(access_point); });
}

void Driver::SetUnavailable(std::vector<std::string> user_ids,
                            std::vector<std::string> channel_ids) {
  Absent absent{Ids(user_ids.begin(), user_ids.end()), Ids(channel_ids.begin(), channel_ids.end())};
  parts_->AtDesk([&] { parts_->desk.SetUnavailable(std::move(absent)); });
}

void Driver::SetAbsences(std::vector<Absence> absences) {
  parts_->AtDesk([&] { parts_->desk.SetAbsences(std::move(absences)); });
}

Statistics Driver::statistics() const {
  if (!parts_->home.IsHere()) return {0, 0, 0, 0, 0, Home::kForked};
  const SignalsHeld held;
  Desk& desk = parts_->desk;
  const std::lock_guard lock(desk.mutex);
  return {desk.troubles.fallback_epochs, int64_t(desk.outbox.size()),
          desk.outbox.dropped,           desk.pace.lead(),
          parts_->errands.first_epoch,   desk.troubles.error(),
          desk.troubles.notice};
}

bool Driver::Prepare(int64_t slot, Seconds timeout) {
  return parts_->Expect(slot) && parts_->Settle(timeout);
}

bool Driver::Close(Seconds timeout) {
  if (!parts_->home.IsHere()) return false;  // What is queued is the parent's.
  Desk& desk = parts_->desk;
  const auto locked = [&](auto act) {
    const SignalsHeld held;
    const std::lock_guard lock(desk.mutex);
    act();
    parts_->work.notify_one();
    return desk.outbox.size();
  };
  bool was_closing = false, has_stopped = false;
  size_t left = locked([&] {
    was_closing = std::exchange(desk.is_flushing, true);
    has_stopped = parts_->is_stopping;
    desk.ReleaseHeld();
  });
  if (has_stopped) return !left;
  bool is_refused = false;
  const auto has_news = [&] {
    is_refused = parts_->errands.has_last_word;
    return std::exchange(left, desk.outbox.size()) > desk.outbox.size() || is_refused;
  };
  while (left && !is_refused && parts_->WaitFor(timeout, has_news)) {
  }
  // A handler that interrupts another Close has waited too, and leaves the rest to that.
  if (was_closing) return !left;
  locked([&] { parts_->is_stopping = true; });
  parts_->lines.Stop();
  parts_->thread.join();
  return !locked([] {});
}

}  // namespace aoisched

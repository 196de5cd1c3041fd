// A desk for the radio, and a thread that runs the errands.
#include "aoisched/driver.h"

#include <thread>
#include <utility>

#include "errands.h"

namespace aoisched {

struct Driver::Parts {
  Parts(const Connection& connection, const AccessPoint& access_point, const Options& options)
      : lock_step(options.lock_step),
        desk(access_point, options),
        lines(connection, access_point.id),
        errands(desk, lines, access_point, options.reset) {}

  void Run() {
    std::unique_lock lock(desk.mutex);
    while (true) {
      work.wait(lock, [&] { return is_stopping || !errands.IsDone(); });
      if (is_stopping) return;
      lock.unlock();
      errands.RunNext();
      progress.notify_all();
      lock.lock();
    }
  }

  template <class Act>
  void AtDesk(Act act) {
    std::unique_lock lock(desk.mutex);
    if (desk.is_flushing) throw Error("the driver is closed");
    act(desk);
    const bool is_due = !errands.IsDone();
    lock.unlock();
    if (is_due) work.notify_one();
  }

  const bool lock_step;
  Desk desk;
  Lines lines;
  Errands errands;
  std::condition_variable work, progress;
  bool is_stopping = false;
  std::thread thread;
};

Driver::Driver(const Connection& connection, AccessPoint access_point, Options options)
    : parts_(std::make_unique<Parts>(connection, access_point, options)) {
  parts_->thread = std::thread(&Parts::Run, parts_.get());
}

Driver::~Driver() { Close(Seconds(2)); }

std::vector<Assignment> Driver::Assignments(int64_t slot) {
  if (parts_->lock_step && !Prepare(slot, Seconds(30))) {
    throw Error("no plan for slot " + std::to_string(slot) + ": " + statistics().error);
  }
  std::vector<Assignment> plan;
  parts_->AtDesk([&](Desk& desk) { plan = desk.Assignments(slot); });
  return plan;
}

void Driver::Report(int64_t slot, std::vector<Outcome> outcomes) {
  parts_->AtDesk([&](Desk& desk) { desk.Report(slot, std::move(outcomes)); });
}

void Driver::Update(AccessPoint access_point) {
  parts_->AtDesk([&](Desk& desk) { desk.Update(std::move(access_point)); });
}

void Driver::SetUnavailable(std::vector<std::string> user_ids,
                            std::vector<std::string> channel_ids) {
  parts_->AtDesk([&](Desk& desk) { desk.SetUnavailable(user_ids, channel_ids); });
}

Statistics Driver::statistics() const {
  const std::lock_guard lock(parts_->desk.mutex);
  Statistics statistics = parts_->desk.statistics;
  statistics.queued_reports = parts_->desk.queue.size();
  return statistics;
}

bool Driver::Prepare(int64_t slot, Seconds timeout) {
  parts_->AtDesk([&](Desk& desk) { desk.MoveTo(slot); });
  Errands& errands = parts_->errands;
  std::unique_lock lock(parts_->desk.mutex);
  parts_->progress.wait_for(lock, timeout, [&] { return errands.refusal || errands.IsDone(); });
  if (const auto refusal = std::exchange(errands.refusal, std::nullopt)) throw Error(*refusal);
  return errands.IsDone();
}

bool Driver::Close(Seconds timeout) {
  Desk& desk = parts_->desk;
  std::unique_lock lock(desk.mutex);
  if (std::exchange(desk.is_flushing, true)) return desk.queue.empty();
  parts_->work.notify_one();
  while (const size_t left = desk.queue.size()) {
    if (!parts_->progress.wait_for(lock, timeout, [&] { return desk.queue.size() < left; })) break;
  }
  const std::string error = desk.statistics.error;
  parts_->is_stopping = true;
  lock.unlock();
  parts_->work.notify_one();
  parts_->lines.Stop();
  parts_->thread.join();
  lock.lock();
  desk.statistics.error = error;  // The cause, and not the cancellation.
  return desk.queue.empty();
}

}  // namespace aoisched

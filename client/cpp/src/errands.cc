#include "errands.h"

#include "messages.h"

namespace aoisched {
namespace {

constexpr size_t kMostOutcomes = 16'384;
constexpr size_t kMostMeasurementBytes = 4 << 20;
constexpr size_t kMostRestrictedIds = 65'536;
constexpr size_t kMostPlanWork = 1 << 24;

template <class Request>
void ListAbsent(const Absent& absent, const Registration& known, Request* request) {
  for (const std::string& id : absent.users) {
    if (known.user_ids.count(id)) request->add_unavailable_user_ids(id);
  }
  for (const std::string& id : absent.everyone ? known.channel_ids : absent.channels) {
    if (known.channel_ids.count(id)) request->add_unavailable_channel_ids(id);
  }
}

}  // namespace

Errands::Errands(Desk& desk, Lines& lines, bool reset)
    : desk_(desk), lines_(lines), registration_(desk, lines, reset) {}

bool Errands::IsDone() const {
  const auto& queue = desk_.outbox.queue;
  const bool is_urgent = desk_.is_flushing || queue.size() > kMostFrame;
  if (!queue.empty() && (is_urgent || std::holds_alternative<Change>(queue.back()))) return false;
  return server_epoch_ && !registration_.is_in_doubt && !desk_.Wanted().count;
}

std::string Errands::Delay() const {
  if (!setback_.empty()) {
    return "catching up on " + std::to_string(desk_.outbox.size()) + " reports, after: " + setback_;
  }
  if (!server_epoch_) return "the scheduler has not answered yet";
  return "the plan did not come in time, with a lead of " + std::to_string(desk_.pace.lead()) +
         " epochs";
}

Driver::Seconds Errands::RunNext() {
  std::unique_lock lock(desk_.mutex);
  const bool is_closing = desk_.is_flushing;
  lock.unlock();
  Failure failure;
  try {
    Next();
    backoff_.Succeed();
    return {};
  } catch (const Failure& thrown) {
    failure = thrown;
  } catch (const std::exception& error) {  // Whatever it is, the radio must hear of it.
    failure = {grpc::INTERNAL, std::string("a fault in the driver: ") + error.what()};
  }
  Recover(failure, is_closing);
  return backoff_.PauseAfter(failure);
}

void Errands::Next() {
  std::unique_lock lock(desk_.mutex);
  const auto& queue = desk_.outbox.queue;
  const Change* change = queue.empty() ? nullptr : std::get_if<Change>(&queue.front());
  lock.unlock();
  if (!server_epoch_) {
    const v1::AccessPointStatus status = registration_.Register();
    const std::lock_guard again(desk_.mutex);
    server_epoch_ = status.epoch();
    is_new_ = !status.epoch_count();
  } else if (change) {
    registration_.Update(*change);
  } else if (registration_.is_in_doubt) {
    registration_.RestoreMembers();
  } else {
    Send();
  }
  lock.lock();
  if (!plan_was_refused_) desk_.troubles.Succeed();
}

void Errands::Recover(const Failure& failure, bool is_closing) {
  if (lines_.IsStopped()) return;  // The cause must stay, and not the cancellation.
  const std::lock_guard lock(desk_.mutex);
  desk_.pace.Fail(failure.stay_away.has_value());
  // The server has lost its store, or its clock is not where this driver left it.
  const bool is_lost = failure.code == grpc::NOT_FOUND || failure.code == grpc::ABORTED ||
                       failure.code == grpc::ALREADY_EXISTS;
  if (is_lost) server_epoch_.reset();
  const bool is_refusal = !is_lost && !failure.MayPass();
  desk_.troubles.Fail(failure.message, is_refusal);
  setback_ = failure.message;
  has_last_word |= is_refusal && is_closing && !server_epoch_;
}

void Errands::Send() {
  const size_t room = kMostOutcomes / (registration_.channel_ids.size() + 1);
  const size_t most = suspects_ ? 1 : std::clamp<size_t>(room, 1, kMostFrame);
  Call call;
  auto& reports = call.reports;
  std::unique_lock lock(desk_.mutex);
  const auto& queue = desk_.outbox.queue;
  size_t bytes = 0;
  for (const auto& fact : queue) {
    if (reports.size() == most || !std::holds_alternative<TickReport>(fact)) break;
    const TickReport& report = std::get<TickReport>(fact);
    bytes += report.measurements.size() * (256 + 8 * registration_.channel_ids.size());
    if (bytes > kMostMeasurementBytes && !reports.empty()) break;
    reports.push_back(&report);
  }
  const bool go_alone = reports.size() < queue.size() || suspects_ || reports_go_first_;
  const Ticks ticks = !reports.empty() && go_alone ? Ticks{} : desk_.Wanted();
  if (reports.empty() && (!ticks.count || !queue.empty())) return;
  const int64_t earliest = reports.empty() ? desk_.clock.Oldest() : reports[0]->tick;
  // A counter that outlived a reboot keeps its gap. Any other goes on from the server's.
  offset_ = std::max(offset_, std::max<int64_t>(*server_epoch_, 1) - earliest);
  server_epoch_ = 0;
  call.earliest = earliest + offset_;
  if (is_new_ && reports.empty() && earliest < ticks.first) {
    // The first call starts the clock, and an earlier slot may yet be reported.
    call.request.set_first_epoch(call.earliest);
  } else if (ticks.count) {
    AskFor(ticks, &call);
  }
  lock.unlock();
  call.request.set_access_point_id(registration_.access_point.id);
  for (const TickReport* report : reports) {
    // After a long absence has been planned across, nothing can be said of its slots.
    if (report->outcomes.empty() && report->tick + offset_ < closed_ && !is_new_) continue;
    v1::Report* added = call.request.add_reports();
    added->set_epoch(report->tick + offset_);
    Write(report->outcomes, added);
    if (report->measurements.empty()) continue;
    Write(Aligned(report->measurements, *report->channel_order, registration_.channel_order,
                  registration_.user_ids),
          added);
  }
  Plan(call);
}

void Errands::AskFor(Ticks ticks, Call* call) {
  const size_t links = registration_.user_ids.size() * registration_.channel_ids.size();
  int64_t count = std::clamp<int64_t>(kMostPlanWork / std::max<size_t>(links, 1), 1, ticks.count);
  while (count > 1 && desk_.plans.IsIdle(ticks.first + count - 1)) --count;
  v1::PlanRequest& request = call->request;
  size_t ids = 0;
  for (int64_t tick = ticks.first; tick < ticks.first + count; ++tick) {
    const bool is_idle = desk_.plans.IsIdle(tick);
    if (const Absent absent =
            is_idle ? Absent{{}, {}, true} : desk_.clock.calendar.AbsentAt(tick)) {
      v1::Restriction restriction;
      restriction.set_epoch(tick + offset_);
      ListAbsent(absent, registration_, &restriction);
      ids += restriction.unavailable_user_ids_size() + restriction.unavailable_channel_ids_size();
      if (ids > kMostRestrictedIds && tick > ticks.first) break;
      *request.add_restrictions() = std::move(restriction);
    }
    call->is_idle.push_back(is_idle);
  }
  call->first_tick = ticks.first;
  request.set_first_epoch(ticks.first + offset_);
  request.set_epoch_count(call->is_idle.size());
  ListAbsent(desk_.unavailable, registration_, &request);
}

void Errands::Plan(const Call& call) {
  const bool was_closed = call.earliest < closed_;
  const int64_t end = call.request.first_epoch() + call.request.epoch_count();
  closed_ = std::max({closed_, is_new_ ? call.earliest : 0, end - kOpenEpochs});
  v1::PlanResponse response;
  try {
    response = lines_.Call(&Lines::Stub::Plan, call.request);
  } catch (const Failure& failure) {
    return HandleRefusal(call, failure, was_closed);
  }
  suspects_ -= std::min(suspects_, call.reports.size());
  is_new_ = reports_go_first_ = false;
  registration_.Notice(response);
  const auto known = std::make_shared<const Ids>(registration_.user_ids);
  std::vector<std::optional<aoisched::Plan>> plans(call.is_idle.size());
  for (size_t n = 0; n < plans.size(); ++n) {
    if (int(n) >= response.decisions_size()) throw std::length_error("the plan is too short");
    if (!call.is_idle[n]) plans[n] = {Read(response.decisions(n)), known};
  }
  const std::lock_guard lock(desk_.mutex);
  auto& queue = desk_.outbox.queue;
  queue.erase(queue.begin(), queue.begin() + call.reports.size());
  if (!first_epoch) first_epoch = desk_.clock.first + offset_;
  if (plans.empty() || desk_.is_flushing) return;
  plan_was_refused_ = false;
  setback_.clear();
  desk_.plans.Receive(call.first_tick, std::move(plans));
}

void Errands::HandleRefusal(const Call& call, Failure failure, bool was_closed) {
  const bool asks = !call.is_idle.empty();
  if (failure.code == grpc::INVALID_ARGUMENT) {
    if (registration_.RestoreMembers()) return;
    if (call.reports.size() == 1 && !asks) return DropFirst(failure);
    suspects_ = call.reports.size();
    if (suspects_) return;
    plan_was_refused_ = true;
  } else if (failure.code == grpc::ABORTED || failure.code == grpc::ALREADY_EXISTS) {
    failure.message =
        was_closed ? "the radio is back from a slot far ahead, and goes on from the server's epoch"
                   : "a second driver, or another caller, is reporting for " +
                         Quoted(registration_.access_point.id) + " too";
    const std::lock_guard lock(desk_.mutex);
    desk_.troubles.Mishap(failure.message);
  } else if (asks && failure.IsForWantOfMemory()) {
    plan_was_refused_ = reports_go_first_ = true;
    const std::lock_guard lock(desk_.mutex);
    desk_.pace.StartOver();
  }
  throw failure;
}

void Errands::DropFirst(const Failure& failure) {
  const std::lock_guard lock(desk_.mutex);
  if (!registration_.LeaveOutStrangers()) {
    desk_.outbox.queue.pop_front();
    ++desk_.outbox.dropped;
    desk_.troubles.Mishap(failure.message, true);
  } else if (!desk_.troubles.HasMishap()) {  // Else that is the refusal of the update.
    desk_.troubles.Mishap(failure.message);
  }
  suspects_ = 0;
}

}  // namespace aoisched

#include "errands.h"

#include <utility>

#include "messages.h"

namespace aoisched {
namespace {

using namespace std::chrono_literals;
using Stub = Lines::Stub;

constexpr size_t kMostOutcomes = 16'384;
constexpr size_t kMostPlanWork = 1 << 24;

template <class Member, class Ids>
void ListAmong(const std::unordered_set<std::string>& ids, const std::vector<Member>& members,
               Ids* listed) {
  if (ids.empty()) return;
  for (const Member& member : members) {
    if (ids.count(member.id)) *listed->Add() = member.id;
  }
}

}  // namespace

Errands::Errands(Desk& desk, Lines& lines, AccessPoint access_point, bool reset)
    : desk_(desk), lines_(lines), registered_(std::move(access_point)), must_reset_(reset) {}

bool Errands::IsDone() const {
  const auto& queue = desk_.queue;
  const bool must_send =
      !queue.empty() && (desk_.is_flushing || std::holds_alternative<AccessPoint>(queue.back()));
  return is_registered_ && !must_send && !desk_.Wanted().count;
}

void Errands::RunNext() {
  try {
    is_registered_ ? Send() : Register();
    const std::lock_guard lock(desk_.mutex);
    desk_.statistics.error.clear();
  } catch (const Failure& failure) {
    Recover(failure);
  }
}

void Errands::Recover(const Failure& failure) {
  std::unique_lock lock(desk_.mutex);
  const bool is_new = std::exchange(desk_.statistics.error, failure.message).empty();
  bool must_pause = !is_new;
  if (failure.code == grpc::NOT_FOUND || failure.code == grpc::ABORTED ||
      failure.code == grpc::ALREADY_EXISTS) {
    // The server has lost its store, or its clock has been moved by another.
    is_registered_ = false;
  } else if (!failure.is_passing) {
    refusal = failure.message;
    must_pause = !is_registered_ || failure.code != grpc::INVALID_ARGUMENT;
  }
  lock.unlock();
  if (must_pause) lines_.Pause(failure.code == grpc::UNAVAILABLE ? 100ms : 250ms);
}

void Errands::Register() {
  if (must_reset_) {
    v1::DeleteAccessPointRequest request;
    request.set_access_point_id(registered_.id);
    try {
      lines_.Call(&Stub::DeleteAccessPoint, request);
    } catch (const Failure& failure) {
      if (failure.code != grpc::NOT_FOUND) throw;
    }
    must_reset_ = false;
  }
  v1::CreateAccessPointRequest create;
  *create.mutable_access_point() = Message(registered_);
  v1::GetAccessPointRequest get;
  get.set_access_point_id(registered_.id);
  try {
    lines_.Call(&Stub::CreateAccessPoint, create);
  } catch (const Failure& failure) {
    if (failure.code != grpc::ALREADY_EXISTS) throw;
    const auto found = lines_.Call(&Stub::GetAccessPoint, get);
    const auto update = Difference(found.access_point(), create.access_point());
    if (update.ByteSizeLong()) lines_.Call(&Stub::UpdateAccessPoint, update);
  }
  get.set_status_only(true);
  server_epoch_ = lines_.Call(&Stub::GetAccessPoint, get).status().epoch();
  const std::lock_guard lock(desk_.mutex);
  is_registered_ = true;
}

void Errands::Send() {
  const size_t channels = registered_.channels.size(), links = channels * registered_.users.size();
  const size_t most = suspects_ ? 1 : std::min<size_t>(kMostFrame, kMostOutcomes / (channels + 1));
  std::unique_lock lock(desk_.mutex);
  const auto& queue = desk_.queue;
  if (const auto* wanted = queue.empty() ? nullptr : std::get_if<AccessPoint>(&queue.front())) {
    lock.unlock();
    return Update(*wanted);
  }
  std::vector<const TickReport*> reports;
  for (const auto& fact : queue) {
    if (reports.size() == most || !std::holds_alternative<TickReport>(fact)) break;
    reports.push_back(&std::get<TickReport>(fact));
  }
  Ticks ticks = reports.size() == queue.size() ? desk_.Wanted() : Ticks{};
  ticks.count = std::min<int64_t>(ticks.count, kMostPlanWork / std::max<size_t>(links, 1));
  v1::PlanRequest request;
  ListAmong(desk_.unavailable_users, registered_.users, request.mutable_unavailable_user_ids());
  ListAmong(desk_.unavailable_channels, registered_.channels,
            request.mutable_unavailable_channel_ids());
  lock.unlock();
  if (ticks.count || !reports.empty()) Plan(reports, ticks, std::move(request));
}

void Errands::Plan(const std::vector<const TickReport*>& reports, Ticks ticks,
                   v1::PlanRequest request) {
  if (const auto epoch = std::exchange(server_epoch_, std::nullopt)) {
    // A counter that outlived a reboot keeps its gap. Any other goes on from the server's.
    offset_ = std::max(offset_, *epoch - (reports.empty() ? ticks.first : reports[0]->tick));
  }
  request.set_access_point_id(registered_.id);
  request.set_first_epoch(ticks.count ? ticks.first + offset_ : 0);
  request.set_epoch_count(ticks.count);
  for (const TickReport* report : reports) {
    v1::Report* added = request.add_reports();
    added->set_epoch(report->tick + offset_);
    Write(report->outcomes, added);
  }
  v1::PlanResponse response;
  try {
    response = lines_.Call(&Stub::Plan, request);
  } catch (const Failure& failure) {
    if (failure.code != grpc::INVALID_ARGUMENT) throw;
    if (reports.empty()) throw Failure{grpc::FAILED_PRECONDITION, failure.message};
    suspects_ = reports.size() > 1 ? reports.size() : 0;
    if (suspects_) return;
    const std::lock_guard lock(desk_.mutex);
    desk_.queue.pop_front();
    ++desk_.statistics.dropped_reports;
    throw;
  }
  suspects_ -= std::min(suspects_, reports.size());
  std::vector<std::vector<Assignment>> plans;
  for (const v1::Decision& decision : response.decisions()) {
    auto& plan = plans.emplace_back();
    for (const v1::Assignment& each : decision.assignments()) {
      plan.push_back({each.user_id(), each.channel_id(), each.index()});
    }
  }
  plans.resize(ticks.count);
  const std::lock_guard lock(desk_.mutex);
  desk_.queue.erase(desk_.queue.begin(), desk_.queue.begin() + reports.size());
  if (ticks.count) desk_.Receive(ticks, std::move(plans));
  if (!desk_.statistics.first_epoch) desk_.statistics.first_epoch = *desk_.first_tick + offset_;
}

void Errands::Update(const AccessPoint& wanted) {
  if (!update_) update_ = Difference(Message(registered_), Message(wanted));
  std::optional<Failure> refused;
  try {
    if (update_->ByteSizeLong()) lines_.Call(&Stub::UpdateAccessPoint, *update_);
    registered_ = wanted;
  } catch (const Failure& failure) {
    if (failure.code != grpc::INVALID_ARGUMENT) throw;
    refused = failure;
  }
  update_.reset();
  const std::lock_guard lock(desk_.mutex);
  desk_.queue.pop_front();
  if (!refused) return;
  const auto is_update = [](const auto& fact) { return std::holds_alternative<AccessPoint>(fact); };
  if (std::none_of(desk_.queue.begin(), desk_.queue.end(), is_update)) desk_.Configure(registered_);
  throw *refused;
}

}  // namespace aoisched

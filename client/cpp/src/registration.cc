#include "registration.h"

#include "messages.h"

namespace aoisched {
namespace {

// A member that has had no grant in so many plans and epochs may have been removed by another.
constexpr int64_t kPlansToDoubt = 16, kEpochsToDoubt = 500;
constexpr size_t kMostIdsRemembered = 16'384;

bool IsFinal(const Failure& failure) {
  return failure.code == grpc::INVALID_ARGUMENT || failure.IsForWantOfMemory();
}

// An id that only one of them has.
template <class Statuses>
std::optional<std::string> Odd(const Statuses& statuses, Ids own) {
  for (const auto& status : statuses) {
    if (!own.erase(status.id())) return status.id();
  }
  return own.empty() ? std::nullopt : std::optional(*own.begin());
}

}  // namespace

Registration::Registration(Desk& desk, Lines& lines, bool reset)
    : desk_(desk), lines_(lines), must_reset_(reset) {
  Adopt(desk.outbox.access_point);
}

void Registration::Adopt(AccessPoint registered) {
  access_point = std::move(registered);
  user_ids = IdsOf(access_point.users);
  channel_ids = IdsOf(access_point.channels);
  for (auto [had, ids] : {std::pair(&had_users_, &user_ids), {&had_channels_, &channel_ids}}) {
    if (had->size() > kMostIdsRemembered) had->clear();
    had->insert(ids->begin(), ids->end());
  }
  Watch();
}

bool Registration::LeaveOutStrangers() {
  return desk_.outbox.LeaveOutStrangers(had_users_, had_channels_) ||
         desk_.outbox.LeaveOutStrangers(user_ids, channel_ids);
}

void Registration::Watch() {
  unseen_users_ = user_ids;
  unseen_channels_ = channel_ids;
  plans_ = epochs_ = 0;
}

v1::AccessPointStatus Registration::Register() {
  if (must_reset_) {
    v1::DeleteAccessPointRequest request;
    request.set_access_point_id(access_point.id);
    try {
      lines_.Call(&Lines::Stub::DeleteAccessPoint, request);
    } catch (const Failure& failure) {
      if (failure.code != grpc::NOT_FOUND) throw;
    }
    must_reset_ = false;
  }
  while (true) {
    try {
      Create();
      return Get(true).status();
    } catch (const Failure& failure) {
      // An update may mend it, and must not wait behind what it mends.
      if (!IsFinal(failure) || !SkipToNextUpdate()) throw;
    }
  }
}

void Registration::Update(const Change& change) {
  if (!update_) update_ = Message(access_point.id, change);
  std::string refusal;
  try {
    Send(*update_);
    Adopt(change.AppliedTo(access_point));
  } catch (const Failure& failure) {
    if (!IsFinal(failure)) throw;
    refusal = "an update was refused, and is undone: " + failure.message;
  }
  update_.reset();
  const std::lock_guard lock(desk_.mutex);
  desk_.outbox.queue.pop_front();
  if (refusal.empty()) return;
  AccessPoint wanted = access_point;
  for (const auto& fact : desk_.outbox.queue) {
    if (const auto* later = std::get_if<Change>(&fact)) {
      wanted = later->AppliedTo(std::move(wanted));
    }
  }
  desk_.Configure(std::move(wanted));
  ++desk_.outbox.dropped;
  desk_.troubles.Mishap(refusal, true);
}

void Registration::Notice(const v1::PlanResponse& response) {
  bool has_stranger = false;
  for (const v1::Decision& decision : response.decisions()) {
    for (const v1::Assignment& each : decision.assignments()) {
      has_stranger |= !user_ids.count(each.user_id()) || !channel_ids.count(each.channel_id());
      unseen_users_.erase(each.user_id());
      unseen_channels_.erase(each.channel_id());
    }
  }
  plans_ += response.decisions_size() > 0;
  epochs_ += response.decisions_size();
  if (has_stranger) {
    is_in_doubt = true;
  } else if (plans_ >= kPlansToDoubt && epochs_ >= kEpochsToDoubt) {
    is_in_doubt = !unseen_users_.empty() || !unseen_channels_.empty();
    Watch();
  }
}

bool Registration::RestoreMembers() {
  const v1::GetAccessPointResponse found = Get(true);
  auto odd = Odd(found.status().users(), user_ids);
  if (!odd) odd = Odd(found.status().channels(), channel_ids);
  if (odd) {
    Restore();
    const std::lock_guard lock(desk_.mutex);
    desk_.troubles.Mishap("another caller or a second driver added or removed " + Quoted(*odd) +
                          " on the server; the driver has restored its own configuration");
  }
  is_in_doubt = false;
  return odd.has_value();
}

void Registration::Create() {
  v1::CreateAccessPointRequest request;
  *request.mutable_access_point() = Message(access_point);
  try {
    lines_.Call(&Lines::Stub::CreateAccessPoint, request);
  } catch (const Failure& failure) {
    if (failure.code != grpc::ALREADY_EXISTS) throw;
    Restore();
  }
}

void Registration::Restore() {
  if (const Change change = Change::Between(Read(Get(false).access_point()), access_point)) {
    Send(Message(access_point.id, change));
  }
}

v1::GetAccessPointResponse Registration::Get(bool status_only) {
  v1::GetAccessPointRequest request;
  request.set_access_point_id(access_point.id);
  request.set_status_only(status_only);
  v1::GetAccessPointResponse found = lines_.Call(&Lines::Stub::GetAccessPoint, request);
  NoteOrder(found.status());
  return found;
}

void Registration::Send(const v1::UpdateAccessPointRequest& update) {
  NoteOrder(lines_.Call(&Lines::Stub::UpdateAccessPoint, update).status());
}

void Registration::NoteOrder(const v1::AccessPointStatus& status) {
  channel_order.clear();
  for (const v1::ChannelStatus& each : status.channels()) channel_order.push_back(each.id());
}

bool Registration::SkipToNextUpdate() {
  const std::lock_guard lock(desk_.mutex);
  auto& queue = desk_.outbox.queue;
  for (auto fact = queue.begin(); fact != queue.end(); ++fact) {
    if (const auto* change = std::get_if<Change>(&*fact)) {
      Adopt(change->AppliedTo(access_point));
      queue.erase(fact);
      update_.reset();
      return true;
    }
  }
  return false;
}

}  // namespace aoisched

// Keeps the server's copy of an access point the same as the driver's.
#pragma once

#include <atomic>

#include "desk.h"
#include "lines.h"

namespace aoisched {

// Call it without the desk's mutex. It throws the Failures of its calls.
class Registration {
 public:
  Registration(Desk& desk, Lines& lines, bool reset);

  v1::AccessPointStatus Register();
  // Sends the change at the front of the queue. One that is refused is dropped.
  void Update(const Change& change);
  // Grants for a stranger raise a doubt, and so does a member that gets none for long.
  void Notice(const v1::PlanResponse& response);
  // True if the server had other users or channels. It then has the driver's own again.
  bool RestoreMembers();
  // Those who never joined go first, since the server may still take one who has left. This alone
  // needs the mutex.
  bool LeaveOutStrangers();

  // As of the front of the queue.
  AccessPoint access_point;
  Ids user_ids, channel_ids;
  // The server's, as of its latest status.
  ChannelOrder channel_order;
  // Whether plans suggest that the server has other members.
  std::atomic<bool> is_in_doubt = false;

 private:
  void Adopt(AccessPoint registered);
  void Watch();
  void Create();
  void Restore();
  v1::GetAccessPointResponse Get(bool status_only);
  void Send(const v1::UpdateAccessPointRequest& update);
  void NoteOrder(const v1::AccessPointStatus& status);
  bool SkipToNextUpdate();

  Desk& desk_;
  Lines& lines_;
  bool must_reset_;
  // It keeps its request id from try to try, so that a delayed one cannot undo a later update.
  std::optional<v1::UpdateAccessPointRequest> update_;
  Ids had_users_, had_channels_;
  Ids unseen_users_, unseen_channels_;
  int64_t plans_ = 0, epochs_ = 0;
};

}  // namespace aoisched

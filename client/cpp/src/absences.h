// The slots in which nobody, or not everybody, can send.
#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <tuple>
#include <unordered_map>
#include <unordered_set>

#include "aoisched/values.h"
#include "diagnostics.h"

namespace aoisched {

using Ids = std::unordered_set<std::string>;
using Grants = std::vector<Assignment>;

inline bool IsMask(const Absence& absence) {
  const auto is_bit = [](int64_t slot) { return slot == 0 || slot == 1; };
  return absence.period > 2 && int64_t(absence.slots.size()) == absence.period &&
         std::all_of(absence.slots.begin(), absence.slots.end(), is_bit);
}

constexpr int64_t kMostSlots = int64_t{1} << 62;

// Returns the value, or throws an Error that names it.
inline int64_t Within(const std::string& field, int64_t value, int64_t least, int64_t most) {
  if (value < least || value > most) {
    throw Error(field + " is " + std::to_string(value) + "; it must be from " +
                std::to_string(least) + " to " + std::to_string(most));
  }
  return value;
}

// Never negative. Ticks are, when a counter that wraps goes back from its first slot.
inline int64_t Modulo(int64_t value, int64_t modulus) {
  const int64_t rest = value % modulus;
  return rest < 0 ? rest + modulus : rest;
}

template <class Member>
Ids IdsOf(const std::vector<Member>& members) {
  Ids ids;
  for (const Member& member : members) ids.insert(member.id);
  return ids;
}

// What is odd about it, if anything, as the end of a sentence.
inline std::string Doubt(const Absence& absence) {
  const auto& [period, slots, user_ids, channel_ids] = absence;
  if (int64_t(std::set(slots.begin(), slots.end()).size()) < period) return "";
  const auto& ids = user_ids.empty() ? channel_ids : user_ids;
  return "covers every slot, so there are no grants " +
         (ids.empty() ? "at all" : "for " + Quoted(ids[0]));
}

// Who is away in one slot.
struct Absent {
  Ids users = {}, channels = {};
  bool everyone = false;

  explicit operator bool() const { return everyone || !users.empty() || !channels.empty(); }
  bool Bars(const Assignment& grant) const {
    return everyone || users.count(grant.user_id) || channels.count(grant.channel_id);
  }
};

inline AccessPoint Without(const AccessPoint& access_point, const Absent& absent) {
  AccessPoint rest{access_point.id, {}, {}, access_point.policy, access_point.max_transmissions};
  rest.epoch_seconds = access_point.epoch_seconds;
  for (const User& user : access_point.users) {
    if (!absent.users.count(user.id)) rest.users.push_back(user);
  }
  for (const Channel& channel : access_point.channels) {
    if (!absent.channels.count(channel.id)) rest.channels.push_back(channel);
  }
  return rest;
}

// Absences, to be looked up by tick. A tick's slot number is the tick modulo `modulus`.
class Calendar {
 public:
  explicit Calendar(std::vector<Absence> absences = {}, std::optional<int64_t> modulus = {})
      : absences_(std::move(absences)), modulus_(modulus) {
    for (size_t n = 0; n < absences_.size(); ++n) {
      const auto& [period, slots, user_ids, channel_ids] = absences_[n];
      const std::string place = "absences[" + std::to_string(n) + "].";
      Within(place + "period", period, 1, kMostSlots);
      if (IsMask(absences_[n])) {
        throw Error(place + "slots must be the numbers of the absent slots, and not a mask");
      }
      for (const int64_t slot : slots) {
        Within(place + "slots: one", slot, 0, period - 1);
        if (user_ids.empty() && channel_ids.empty()) {
          idle_runs_[period][slot] = 1;
        } else {
          partial_[period][slot].push_back(n);
        }
      }
    }
    for (auto& [period, runs] : idle_runs_) {
      for (auto run = runs.rbegin(); run != runs.rend(); ++run) {
        if (const auto next = runs.find(run->first + 1); next != runs.end()) {
          run->second += next->second;
        }
      }
    }
  }

  const std::vector<Absence>& absences() const { return absences_; }
  bool operator==(const Calendar& other) const {
    const auto same = [](const Absence& a, const Absence& b) {
      return std::tie(a.period, a.slots, a.user_ids, a.channel_ids) ==
             std::tie(b.period, b.slots, b.user_ids, b.channel_ids);
    };
    return std::equal(absences_.begin(), absences_.end(), other.absences_.begin(),
                      other.absences_.end(), same);
  }

  // Whether nobody can send.
  bool IsIdle(int64_t tick) const { return IdleRun(tick) > 0; }
  Absent AbsentAt(int64_t tick) const {
    Absent absent;
    absent.everyone = IsIdle(tick);
    if (absent.everyone) return absent;
    for (const auto& [period, places] : partial_) {
      const auto found = places.find(Modulo(Slot(tick), period));
      if (found == places.end()) continue;
      for (const size_t n : found->second) {
        absent.users.insert(absences_[n].user_ids.begin(), absences_[n].user_ids.end());
        absent.channels.insert(absences_[n].channel_ids.begin(), absences_[n].channel_ids.end());
      }
    }
    return absent;
  }

  // The first tick from this one on that is not idle. With none in sight, this one.
  int64_t NextUsable(int64_t tick) const {
    int64_t found = tick;
    for (int jump = 0; jump < kMostJumps; ++jump) {
      const int64_t run = IdleRun(found);
      if (!run) return found;
      found += run;
    }
    return tick;
  }

 private:
  static constexpr int kMostJumps = 64;

  // So many ticks from this one on are idle, at least.
  int64_t IdleRun(int64_t tick) const {
    const int64_t slot = Slot(tick);
    for (const auto& [period, runs] : idle_runs_) {
      if (const auto run = runs.find(Modulo(slot, period)); run != runs.end()) {
        return modulus_ ? std::min(run->second, *modulus_ - slot) : run->second;
      }
    }
    return 0;
  }

  int64_t Slot(int64_t tick) const { return modulus_ ? Modulo(tick, *modulus_) : tick; }

  std::vector<Absence> absences_;
  std::optional<int64_t> modulus_;
  // By period, and then by place in the period.
  std::map<int64_t, std::unordered_map<int64_t, std::vector<size_t>>> partial_;
  std::map<int64_t, std::map<int64_t, int64_t>> idle_runs_;
};

}  // namespace aoisched

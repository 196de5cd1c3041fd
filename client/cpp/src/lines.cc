#include "lines.h"

#include <google/protobuf/unknown_field_set.h>

#include <algorithm>
#include <charconv>
#include <fstream>
#include <random>
#include <regex>
#include <sstream>

namespace aoisched {
namespace {

constexpr std::chrono::milliseconds kCallTime(2'000);
constexpr unsigned kLeastRedialMs = 500, kLongestStayAwayMs = 10'000;

std::string Pem(const std::string& path) {
  if (path.empty()) return "";
  std::ostringstream text;
  if (!(text << std::ifstream(path).rdbuf())) throw Error("cannot read " + path);
  if (text.str().find("-----BEGIN ") == std::string::npos) throw Error(path + " is not a PEM file");
  return text.str();
}

std::shared_ptr<grpc::ChannelCredentials> Credentials(const std::optional<Tls>& tls) {
  if (!tls) return grpc::InsecureChannelCredentials();
  if (tls->cert.empty() != tls->key.empty()) {
    throw Error("a client certificate and its key must be given together");
  }
  return grpc::SslCredentials({Pem(tls->ca), Pem(tls->key), Pem(tls->cert)});
}

grpc::ChannelArguments Arguments(const std::string& address) {
  grpc::ChannelArguments arguments;
  arguments.SetMaxReceiveMessageSize(32 << 20);
  // gRPC's own backoff grows to two minutes, long after a restarted server is back.
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 500);
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_DNS_MIN_TIME_BETWEEN_RESOLUTIONS_MS, 500);
  // The server allows a ping every 5 s. Which timeout counts depends on gRPC's release.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 7'000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 4'000);
  arguments.SetInt("grpc.http2.ping_timeout_ms", 4'000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  // A connection that is being made to a silent peer is given up as soon.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 4'000);
  const std::regex loopback(R"(unix.*|(.*[:/])?(127(\.\d+){3}|localhost|\[::1\]):\d+)");
  if (std::regex_match(address, loopback)) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  return arguments;
}

std::string PercentEncoded(const std::string& text) {
  std::string encoded;
  for (const unsigned char c : text.substr(0, 128)) {
    if ((c < 128 && std::isalnum(c)) || std::string_view(":_.-~").find(c) != std::string::npos) {
      encoded += c;
    } else {
      encoded += {'%', "0123456789ABCDEF"[c >> 4], "0123456789ABCDEF"[c & 15]};
    }
  }
  return encoded;
}

bool IsNoAnswer(const grpc::Status& status) {
  switch (status.error_code()) {
    case grpc::UNAVAILABLE:
    case grpc::DEADLINE_EXCEEDED:
    case grpc::CANCELLED:  // From a server that is stopping.
      return true;
    case grpc::UNKNOWN:
    case grpc::INTERNAL:  // The server's own errors come with details.
      return status.error_details().empty();
    default:
      return false;
  }
}

// Debian has no C++ stubs of google.rpc, and one field of it is all that is needed.
std::string Field(const std::string& message, int number) {
  google::protobuf::UnknownFieldSet fields;
  if (!fields.ParseFromString(message)) return "";
  for (int n = 0; n < fields.field_count(); ++n) {
    const auto& field = fields.field(n);
    if (field.number() == number && field.type() == field.TYPE_LENGTH_DELIMITED) {
      return std::string(field.length_delimited());
    }
  }
  return "";
}

Failure FailureOf(const grpc::Status& status, const grpc::ClientContext& context) {
  const grpc::StatusCode code = status.error_code();
  // Status.details, Any.value, ErrorInfo.reason.
  Failure failure{code, status.error_message(),
                  Field(Field(Field(status.error_details(), 3), 2), 1)};
  if (failure.message.empty()) failure.message = "gRPC status " + std::to_string(code);
  // A server that is far past its capacity cannot even refuse, and gRPC cancels for it.
  if (code == grpc::DEADLINE_EXCEEDED || code == grpc::CANCELLED ||
      code == grpc::RESOURCE_EXHAUSTED || failure.reason == "OVERLOADED" ||
      failure.reason == "BUSY") {
    const auto& trailers = context.GetServerTrailingMetadata();
    unsigned milliseconds = 0;
    if (const auto hint = trailers.find("aoisched-retry-after-ms"); hint != trailers.end()) {
      std::from_chars(hint->second.begin(), hint->second.end(), milliseconds);
    }
    failure.stay_away = std::min(milliseconds, kLongestStayAwayMs) / 1e3;
  }
  return failure;
}

}  // namespace

Lines::Lines(const Connection& connection, const std::string& access_point_id) {
  const auto& addresses = connection.addresses;
  if (addresses.empty() || std::count(addresses.begin(), addresses.end(), "")) {
    throw Error("a server address is empty; it is written HOST:PORT");
  }
  const auto& token = connection.token;
  if (std::any_of(token.begin(), token.end(), [](char c) { return c < ' ' || c > '~'; })) {
    throw Error("the token must be one line of printable ASCII");
  }
  if (!token.empty()) metadata_.emplace_back("authorization", "Bearer " + token);
  metadata_.emplace_back("aoisched-access-point", PercentEncoded(access_point_id));
  credentials_ = Credentials(connection.tls);
  for (const std::string& address : addresses) lines_.push_back(Dial(address));
  current_ = std::hash<std::string>()(access_point_id) % lines_.size();  // It spreads a fleet.
}

Lines::Line Lines::Dial(const std::string& address) const {
  const auto channel = grpc::CreateCustomChannel(address, credentials_, Arguments(address));
  const std::chrono::milliseconds kept(kLeastRedialMs + std::random_device()() % kLeastRedialMs);
  return {address, channel, v1::SchedulerService::NewStub(channel),
          std::chrono::steady_clock::now() + kept};
}

template <class Given, class Response>
Reply Lines::Send(grpc::Status (Stub::*method)(grpc::ClientContext*, const Given&, Response*),
                  const Given& request) {
  Response response;
  const Attempt attempt = [&](Stub& stub, grpc::ClientContext* context) {
    return (stub.*method)(context, request, &response);
  };
  for (size_t tries = 1; auto failure = TryOnce(attempt); ++tries) {
    if (failure->code != grpc::UNAVAILABLE || tries == lines_.size()) throw *failure;
  }
  return Reply(response);
}

Reply Lines::Call(const Request& request) {
  if (const auto* each = std::get_if<0>(&request)) return Send(&Stub::DeleteAccessPoint, *each);
  if (const auto* each = std::get_if<1>(&request)) return Send(&Stub::CreateAccessPoint, *each);
  if (const auto* each = std::get_if<2>(&request)) return Send(&Stub::GetAccessPoint, *each);
  if (const auto* each = std::get_if<3>(&request)) return Send(&Stub::UpdateAccessPoint, *each);
  return Send(&Stub::Plan, std::get<4>(request));
}

std::optional<Failure> Lines::TryOnce(const Attempt& attempt) {
  Line& line = lines_[current_];
  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kCallTime / int(lines_.size()));
  for (const auto& [key, value] : metadata_) context.AddMetadata(key, value);
  std::unique_lock lock(mutex_);
  if (is_stopped_) return Failure{grpc::UNAVAILABLE, "the driver is closed"};
  under_way_ = &context;
  lock.unlock();
  const grpc::Status status = attempt(*line.stub, &context);
  lock.lock();
  under_way_ = nullptr;
  lock.unlock();
  if (status.ok()) return std::nullopt;
  Failure failure = FailureOf(status, context);
  if (!IsNoAnswer(status)) return failure;
  failure.code = grpc::UNAVAILABLE;
  failure.message = "no answer from " + line.address + ": " + failure.message;
  // A balancer chooses a replica once a connection, so only a new one can reach another.
  if (failure.reason == "STORE_UNAVAILABLE" &&
      std::chrono::steady_clock::now() >= line.kept_until) {
    line = Dial(line.address);
  }
  current_ = (current_ + 1) % lines_.size();
  return failure;
}

void Lines::Pause(Driver::Seconds length) {
  using std::chrono::system_clock;
  if (length <= length.zero()) return;
  const auto end = std::chrono::steady_clock::now() + length;
  grpc::Channel& channel = *lines_[current_].channel;
  // gRPC reconnects promptly only while a thread waits on the channel.
  while (channel.GetState(true) != GRPC_CHANNEL_READY && std::chrono::steady_clock::now() < end) {
    if (IsStopped()) return;
    channel.WaitForConnected(system_clock::now() + std::chrono::milliseconds(50));
  }
  std::unique_lock lock(mutex_);
  stopping_.wait_until(lock, end, [&] { return is_stopped_; });
}

bool Lines::IsStopped() {
  const std::lock_guard lock(mutex_);
  return is_stopped_;
}

void Lines::Stop() {
  const std::lock_guard lock(mutex_);
  is_stopped_ = true;
  if (under_way_) under_way_->TryCancel();
  stopping_.notify_all();
}

}  // namespace aoisched

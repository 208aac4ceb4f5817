-- wrk script. Arguments: the token, the body with KEY where the key goes, the keys, their stride,
-- and the first and last number for NUMBER in the path.
local before, after, keys, stride
local heads = {}

function init(args)
  before, after = args[2]:match('^(.*)KEY(.*)$')
  keys, stride = tonumber(args[3]), tonumber(args[4])
  for number = tonumber(args[5]), tonumber(args[6]) do
    heads[#heads + 1] = 'POST ' .. wrk.path:gsub('NUMBER', number) ..
      ' HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer ' .. args[1] ..
      '\r\nContent-Type: application/json\r\nContent-Length: '
  end
  math.randomseed(os.time() + os.clock() * 1e6)
end

function request()
  local body = before .. (math.random(0, keys - 1) * stride + 1) .. after
  return heads[math.random(#heads)] .. #body .. '\r\n\r\n' .. body
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format('RESULT {"requests":%d,"bytes":%.0f,"us":%d,"errors":%d,"p50":%d}',
    summary.requests, summary.bytes, summary.duration,
    errors.connect + errors.read + errors.write + errors.status + errors.timeout, latency:percentile(50)))
end

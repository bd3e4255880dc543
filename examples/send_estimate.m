function decision = send_estimate(estimates, decisions)
% Send one channel estimate from Octave, and return its decision.
%   octave --path examples --eval 'send_estimate;'
% MATLAB has no ZeroMQ of its own: send the frames of irsd_estimate through the binding you use.
  pkg load zeromq
  if nargin < 2
    estimates = 'tcp://127.0.0.1:5570';
    decisions = 'tcp://127.0.0.1:5571';
  end

  % These stand in for your radio: amplitude gains, with path loss.
  M = 4; K = 2; N = 256;
  h_d = 1e-6 * exp(1i * (1:M)' * (1:K));
  h_r = 1e-3 * exp(0.1i * (1:N)' .^ 2 * (1:K));
  G = 5e-5 * exp(0.7i * (1:M)' * (1:N));

  sender = zmq_socket(ZMQ_PUSH);
  listener = zmq_socket(ZMQ_SUB);
  zmq_setsockopt(listener, ZMQ_SUBSCRIBE, 'decision');
  zmq_setsockopt(listener, ZMQ_SUBSCRIBE, 'reject');
  zmq_connect(listener, decisions);
  zmq_connect(sender, estimates);

  % A new subscriber can miss the first message, so send again until an answer comes.
  for seq = 1:20
    frames = irsd_estimate(seq, h_d, h_r, G);
    for i = 1:numel(frames)
      zmq_send(sender, frames{i}, ZMQ_SNDMORE * (i < numel(frames)));
    end
    answered = zmq_poll(listener, 500);
    if answered
      break
    end
  end
  if ~answered
    error('no daemon answers at %s', estimates);
  end

  topic = char(zmq_recv(listener, 64));
  decision = jsondecode(char(zmq_recv(listener, 2^20)));
  zmq_close(sender);
  zmq_close(listener);
  if strcmp(topic, 'reject')
    error('%s', decision.reason);
  end

  reflection = 1 - 2 * decision.states;  % for ideal 1-bit states
  H = h_d + G * diag(reflection) * h_r;
  printf('%.2f ms with the IRS, %.2f ms without; the channel gained %.1f dB\n', ...
         1e3 * decision.latency_s, 1e3 * decision.no_irs_latency_s, ...
         20 * log10(norm(H, 'fro') / norm(h_d, 'fro')));
end

function frames = irsd_estimate(seq, h_d, h_r, G, subcarriers)
% The ZeroMQ frames of one estimate, for H = h_d + G * diag(reflection) * h_r.
% h_d is M x K, h_r is N x K, and G is M x N. With `subcarriers`, F, each has F as a first axis.
% This uses no toolbox and no package.
  names = {'h_d', 'h_r', 'G'};
  values = {h_d, h_r, G};
  frames = cell(1, 4);
  for i = 1:3
    arrays(i) = struct('name', names{i}, 'dtype', 'complex128', ...
                       'shape', size(values{i}), 'order', 'F');
    parts = double([real(values{i}(:)), imag(values{i}(:))]).';
    frames{i + 1} = typecast(parts(:).', 'uint8');
  end
  header = struct('v', 1, 'type', 'estimate', 'seq', seq, 'arrays', arrays);
  if nargin > 4
    header.subcarriers = subcarriers;
  end
  frames{1} = uint8(jsonencode(header));
end

cwlVersion: v1.2
class: CommandLineTool
label: ionocal fit
baseCommand: [ionocal, fit, --json]
requirements:
  ResourceRequirement:
    coresMin: $(inputs.jobs)
    ramMin: 3000
stdout: summary.json

inputs:
  solutions: {type: File, inputBinding: {position: 1}}
  output_name: {type: string, default: model.json, inputBinding: {prefix: --output}}
  soltab: {type: "string?", inputBinding: {prefix: --soltab}}
  unit: {type: "string?", inputBinding: {prefix: --unit}}
  time_range: {type: "string?", inputBinding: {prefix: --time-range}}
  phase_model: {type: "string?", inputBinding: {prefix: --phase-model}}
  kernel: {type: "string?", inputBinding: {prefix: --kernel}}
  layer: {type: "string?", inputBinding: {prefix: --layer}}
  noise: {type: "string?", inputBinding: {prefix: --noise}}
  flow: {type: "boolean?", inputBinding: {prefix: --flow}}
  no_flow: {type: "boolean?", inputBinding: {prefix: --no-flow}}
  jobs: {type: int, default: 1, inputBinding: {prefix: --jobs}}

outputs:
  model: {type: File, outputBinding: {glob: $(inputs.output_name)}}
  summary: stdout

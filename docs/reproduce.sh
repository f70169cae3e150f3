#!/usr/bin/env bash
# The runs behind results.md: docs/reproduce.sh [--figure] NAME...
# Each name leaves a plot and a table, runs/results/NAME.png and NAME.csv. A stopped run goes on where it was.
# A sweep over a parameter adds NAME-required.png and .csv; the EXIT chart is in runs/results/chen-exit/.
# The tables come from the whole runs. --figure gives the manual's plot: it stops a point at `cap` frames, and
# may leave out the deepest ones.
set -euo pipefail

figure=false
if [[ ${1-} == --figure ]]; then figure=true; shift; fi

# sweep FOLDER FRAME_ERRORS MAX_FRAMES PRESET [OPTION]...
sweep() {
  local frames=$3
  if $figure && ((cap < frames)); then frames=$cap; fi
  torchtwr run "${@:4}" --set sweep.frame_errors="$2" --set sweep.max_frames="$frames" --out "runs/results/$name/$1"
}

for name in "$@"; do
  metric=ber cap=10000000
  case $name in
    wuebben-fig2)
      sweep all 100 200000 wuebben-fig2
      $figure || sweep deep 20 10000000 wuebben-fig2 --curve g-jcnc --db 5.5,6,6.25,6.75
      ;;
    wuebben-fig3)
      cap=100000
      sweep all 100 400000 wuebben-fig3 --set sweep.ebn0_db=[4,6,8,10,12,14,15] \
        --set curves.s-scd.db=[4,6,8,10,12,13,14] --set curves.g-jcnc.db=[2,4,6,8,10,11,12]
      $figure || sweep all 100 400000 wuebben-fig3 --curve g-jcnc --db 13
      $figure || sweep all 100 400000 wuebben-fig3 --curve jcnc --curve p-scd --db 16
      ;;
    wuebben-fig2-end-to-end)
      sweep all 50 100000 wuebben-fig2 --set count=end-to-end --curve g-jcnc --curve s-scd \
        --set curves.g-jcnc.db=[4,4.5,5] --set curves.s-scd.db=[8.5,9,9.5,9.75]
      ;;
    wuebben-fig3-end-to-end)
      sweep all 50 150000 wuebben-fig3 --set count=end-to-end --curve g-jcnc --curve s-scd \
        --set curves.g-jcnc.db=[10,12,13] --set curves.s-scd.db=[12,13,14]
      ;;
    bhat-fig2) cap=20000; sweep all 20000 20000 bhat-fig2 --db 4,5,6,6.5,7,8,9 ;;
    bhat-fig3) cap=5000; sweep all 30000 30000 bhat-fig3 --db 2,3,3.5,4,4.5,5,6 ;;
    bhat-fig4) metric=fer cap=20000; sweep all 200 200000 bhat-fig4 --db 3,4,4.5,5,5.5,6,6.5,7,8 ;;
    bhat-fig5) metric=fer cap=20000; sweep all 200 200000 bhat-fig5 ;;
    bhat-fig6) metric=fer cap=500000; sweep all 200 2000000 bhat-fig6 ;;
    bhat-links)
      sweep equal-powers 2000 100000 bhat-fig6 --db 6,7,8,9
      sweep unequal-powers 2000 100000 bhat-fig6 --db 6,7,8,9 --set channel.powers=[1,0.5]
      sweep two-codes 2000 100000 bhat-fig6 --db 6,7,8,9 \
        --set 'code_b={type="convolutional",generators=["7"],feedback="5",message_bits=126}'
      ;;
    bhat-fig7 | bhat-fig8) sweep all 4000 4000 "$name" ;;
    bhat-long-channel) sweep all 200 5000 bhat-long-channel --db 6,7,8,9,10,12,14,16,18,20 ;;
    chen-fig3)
      metric=fer
      sweep all 100 10000 chen-fig3 --set curves.msew.db=[10,10.5,11,13,13.5] --set curves.msp.db=[10,10.5,13,13.5]
      sweep deep 30 150000 chen-fig3 --set curves.msew.db=[11.25,11.5,11.75,12,14,14.5] --set curves.msp.db=[11,11.5,12]
      ;;
    chen-fig3-joint) metric=fer; sweep all 100 8000 chen-fig3 --curve msew --set curves.msew.receiver=joint --db 11,11.25 ;;
    chen-fig4)
      metric=fer
      sweep all 100 10000 chen-fig4 --db 16,17,17.5,18,20,21,22
      sweep deep 30 150000 chen-fig4 --set curves.msew.db=[18.5,19,19.25,19.5] --set curves.msp.db=[18.5,19.5]
      ;;
    bicm-joint)
      metric=fer
      sweep xor 40 60000 bicm-joint --curve xor-msew --db 16,17,17.5,18,18.5,19,19.4
      sweep msew 100 3000 bicm-joint --curve joint-msew
      sweep gray 40 30000 bicm-joint --curve joint-gray --db 12,13,14,15,16,17,18
      sweep ldpc 40 30000 bicm-joint --curve joint-gray-ldpc --db 13,13.5,14,14.5,15,15.25,15.6,16
      ;;
    unknown-phase) metric=fer; sweep all 100 4096 unknown-phase ;;
    wu-fig3) cap=10000; sweep all 100 50000 wu-fig3 ;;
    wu-fig4) sweep all 100 20000 wu-fig4 ;;
    wu-fig5) cap=5000; sweep all 100 20000 wu-fig5 ;;
    wu-phase) metric=fer; sweep all 50 5000 wu-phase ;;
    learned-bursts) metric=fer cap=2048; sweep all 300 6144 learned-bursts --db 4.5,5,5.5,6,6.5,7,7.5,8 ;;
    chen-exit)
      torchtwr analyse chen-fig4 --only exit --curve msew --db 16,18.5 --out runs/results/chen-exit
      continue
      ;;
    wu-offsets) metric=fer; sweep all 512 512 wu-offsets ;;
    *) echo "results.md has no run named $name." >&2; exit 2 ;;
  esac
  torchtwr plot "runs/results/$name"/*/ --metric "$metric" --out "runs/results/$name.png"
done

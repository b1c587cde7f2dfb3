<PAMDataset>
  <PAMRasterBand band="1">
    <Metadata>
      <MDI key="STATISTICS_MAXIMUM">282.78125</MDI>
      <MDI key="STATISTICS_MEAN">242.98083824158</MDI>
      <MDI key="STATISTICS_MINIMUM">224.7890625</MDI>
      <MDI key="STATISTICS_STDDEV">10.678762124047</MDI>
      <MDI key="STATISTICS_VALID_PERCENT">100</MDI>
    </Metadata>
  </PAMRasterBand>
</PAMDataset>
